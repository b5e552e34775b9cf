// The page's own behaviour: first paint, stub controls, failures and odd text.
import { expect } from "@playwright/test";

import { card, choice, open, row, test } from "./lab.js";

test.describe("with JavaScript off", () => {
  test.use({ javaScriptEnabled: false });

  test("the first paint holds the servers and stubs", async ({ page, lab }) => {
    await page.goto((await lab.serve({ flags: ["--demo"] })).admin);
    await expect(page.locator("[data-server] .id")).toHaveText(["stub-1", "stub-2", "stub-3"]);
    await expect(choice(page, "stub-1", "Health", "pass")).toHaveAttribute("aria-pressed", "true");
  });
});

test("a stub is spawned, steered and killed from the page", async ({ page, lab }) => {
  const balancer = await lab.serve();
  await open(page, balancer.admin);
  await expect(page.locator(".first-steps")).toContainText(`${balancer.admin}/register`);

  await page.getByRole("button", { name: "Spawn a stub" }).click();
  await expect(row(page, "stub-1").locator(".state")).toHaveText("healthy");
  await expect(page.locator(".first-steps")).toHaveCount(0);

  for (const [setting, value] of [["Status", "500"], ["Delay", "200ms"]]) {
    await choice(page, "stub-1", setting, value).click();
    await expect(choice(page, "stub-1", setting, value)).toHaveAttribute("aria-pressed", "true");
  }
  expect((await lab.stubctl("list")).stubs).toMatchObject([{ status: 500, delay: "200ms" }]);
  expect(await lab.curl("-w", "%{http_code}", balancer.proxy)).toBe("hello from stub-1\n500");
  await expect(row(page, "stub-1").locator('[data-label="Failures"]')).toHaveText("1");

  await page.getByRole("button", { name: "Kill stub-1" }).click();
  await expect(card(page, "stub-1")).toHaveCount(0);
  await expect(row(page, "stub-1").locator(".reason")).toHaveText("connection refused");
  await expect(page.locator(".verdict")).toHaveText("Pool default has no healthy server");
});

test("what stubctl does shows on the page", async ({ page, lab }) => {
  const { admin } = await lab.serve();
  await open(page, admin);
  await lab.stubctl("spawn", "--id", "api", "--pool", "api", "--weight", "2", "--admin", admin);
  await expect(row(page, "api").locator('[data-label="Weight"]')).toHaveText("2");
  await expect(page.getByRole("region", { name: "Pool api" })).toContainText("No route leads");

  await lab.stubctl("set", "api", "--status", "418");
  await expect(choice(page, "api", "Status", "418")).toHaveAttribute("aria-pressed", "true");

  await lab.stubctl("kill", "api", "--deregister");
  await expect(row(page, "api")).toHaveCount(0);
  await expect(card(page, "api")).toHaveCount(0);
});

test("a failed action shows the API's message", async ({ page, lab, provoked }) => {
  provoked.push(/status of 409/);
  await open(page, (await lab.serve()).admin);
  await lab.stubctl("spawn", "-n", "64", "--no-register");
  await page.getByRole("button", { name: "Spawn a stub" }).click();
  await expect(page.getByRole("alert")).toContainText("64 stubs are running");
  await page.getByRole("button", { name: "Dismiss" }).click();
  await expect(page.getByRole("alert")).toHaveCount(0);
});

test("labels stay text, in the HTML and when they come live", async ({ page, lab }) => {
  const balancer = await lab.serve();
  const { address } = await lab.python("");
  const note = '</script><!--<img src=x onerror=alert(1)>"\\u0041 \u200b\u{1f600}';
  await lab.register(balancer, { id: "early", url: address, labels: { note } });
  await open(page, balancer.admin);
  await lab.register(balancer, { id: "late", url: address, labels: { note } });
  for (const id of ["early", "late"]) {
    await expect(row(page, id).locator(".tags li")).toHaveJSProperty("textContent", `note=${note}`);
  }
  await expect(page.locator("img")).toHaveCount(0);
});

test.describe("with a token", () => {
  test.use({ httpCredentials: { username: "", password: "s3cret" } });

  test("the page is live and its actions work", async ({ page, lab }) => {
    await open(page, (await lab.serve({ env: { STEELYARD_ADMIN_TOKEN: "s3cret" } })).admin);
    await page.getByRole("button", { name: "Spawn a stub" }).click();
    await expect(row(page, "stub-1").locator(".state")).toHaveText("healthy");
  });
});
