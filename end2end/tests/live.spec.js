// The dashboard's WebSocket, the list of recent requests, and the escaping of untrusted text.
import { expect } from "@playwright/test";

import { button, link, node, open, row, serverIds, test } from "./fixtures.js";

test("after kill -9 and a restart the open page shows the same pool", async ({ page, lab, allowedErrors }) => {
  allowedErrors.push(/^WebSocket connection to .* failed|^Failed to load resource: net::/);
  const first = await lab.serve();
  const python = await lab.python("python");
  await lab.register(first, { id: "web", url: python.address, weight: 3 });
  await open(page, `${first.admin}/pools/default`);
  await page.getByLabel("Weight of web").fill("8");

  await first.kill();
  await expect(page.getByRole("alert")).toContainText("Reconnecting");
  await expect(button(page, "Drain web")).toBeDisabled();

  const second = await lab.serve({ admin: first.admin });
  await expect(page.getByRole("alert")).toHaveCount(0);
  await expect(page.getByLabel("Weight of web")).toHaveValue("8");
  await page.keyboard.press("Escape");
  await expect(page.getByLabel("Weight of web")).toHaveValue("3");
  await link(page, "Overview").click();
  await expect(node(page, "Listener")).toContainText(new URL(second.proxy).host);
  await expect(node(page, "web")).toContainText("healthy");
});

test("a balancer that falls silent is noticed too", async ({ page, lab, allowedErrors }) => {
  allowedErrors.push(/^WebSocket connection to .* failed|^Failed to load resource: net::/);
  const balancer = await lab.serve();
  await open(page, balancer.admin);
  balancer.signal("SIGSTOP");
  await expect(page.getByRole("status")).toHaveText("Reconnecting");
  balancer.signal("SIGCONT");
  await expect(page.getByRole("status")).toHaveText("Live");
});

test("one socket serves every page", async ({ page, lab }) => {
  let sockets = 0;
  page.on("websocket", () => sockets++);
  await open(page, (await lab.serve({ flags: ["--demo"] })).admin);
  for (const name of ["Requests", "Events", "Lab", "Pools", "default", "stub-2"]) {
    await link(page, name).first().click();
    await expect(page.getByRole("heading", { level: 1 })).toHaveText(name);
  }
  await button(page, "Remove stub-2").first().click();
  await button(page.getByRole("dialog"), "Remove stub-2").click();
  await expect(page.getByText("There is no such server")).toBeVisible();
  await page.goBack();
  await expect(serverIds(page)).toHaveText(["stub-1", "stub-3"]);
  expect(sockets).toBe(1);
});

test("the request list filters, pauses, and shows no query string", async ({ page, lab }) => {
  const balancer = await lab.serve();
  await open(page, `${balancer.admin}/requests`);
  const targets = page.locator(".target");
  await lab.curl(`${balancer.proxy}/early`);
  await lab.register(balancer, { id: "web", url: (await lab.python("")).address, health: "off" });
  await lab.curl("-u", "me:hunter2", `${balancer.proxy}/?token=hunter2`, `${balancer.proxy}/missing`);
  await expect(page.locator("tbody tr")).toHaveText([/404.*missing.*web/, /200.*web/, /503.*early.*No server is available/]);
  expect(await page.content()).not.toContain("hunter2");

  await link(page, "Failed").click();
  await expect(targets).toHaveText(["GET /early"]);
  await link(page, "All").click();
  await expect(targets).toHaveCount(3);
  await button(page, "Pause").click();
  await lab.curl(`${balancer.proxy}/later`);
  await page.getByLabel("Filter").fill("4xx");
  await expect(targets).toHaveText(["GET /missing"]);
  await button(page, "Resume").click();
  await expect(targets).toHaveText(["GET /later", "GET /missing"]);
});

test("labels and log lines stay text, in the HTML and when they come live", async ({ page, lab }) => {
  const balancer = await lab.serve();
  await lab.stubctl("spawn", "--id", "stub", "--pool", "lab");
  const { url } = (await lab.stubctl("list")).stubs[0];
  const note = '</script><!--<img src=x onerror=alert(1)>"\\u0041 \u200b\u{1f600}';
  await lab.register(balancer, { id: "early", url, labels: { note } });
  await open(page, `${balancer.admin}/pools/default`);
  await lab.register(balancer, { id: "late", url, labels: { note } });
  for (const id of ["early", "late"]) {
    await expect(row(page, id).locator(".tags li")).toHaveJSProperty("textContent", `note=${note}`);
  }
  await expect(page.locator("img")).toHaveCount(0);

  await lab.curl(`${url}/&lt;img&gt;'`);
  await open(page, `${balancer.admin}/lab?logs=stub`);
  await expect(page.locator(".log")).toContainText("GET /&lt;img&gt;'");
});
