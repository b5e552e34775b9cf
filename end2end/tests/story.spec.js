// What the README tells a new user to do.
import { expect } from "@playwright/test";

import { choice, open, row, test } from "./lab.js";

test("the demo shows traffic moving to three stubs", async ({ page, lab }) => {
  await open(page, (await lab.serve({ flags: ["--demo"] })).admin);
  await expect(page.locator(".verdict")).toHaveText("3 servers are healthy");
  await expect(page.locator('[data-total="rate"]')).not.toHaveText("0");
  for (const id of ["stub-1", "stub-2", "stub-3"]) {
    const requests = row(page, id).locator('[data-label="Requests"]');
    const before = Number(await requests.textContent());
    await expect.poll(async () => Number(await requests.textContent())).toBeGreaterThan(before);
    await expect(row(page, id).locator(".share")).toHaveText(/^3\d%$/);
  }
});

test("a real server appears without a reload, gets its share, and is seen to die", async ({ page, lab }) => {
  const balancer = await lab.serve({ flags: ["--demo"] });
  await open(page, balancer.admin);
  let loads = 0;
  page.on("load", () => loads++);

  const python = await lab.python("python");
  const { id } = await lab.register(balancer, { url: python.address });
  await expect(row(page, id).locator(".state")).toHaveText("healthy");

  const replies = await lab.curl(...Array(80).fill(balancer.proxy));
  // A quarter, but for the turns that the demo's own requests take.
  expect(Math.abs(replies.match(/python/g).length - 20)).toBeLessThanOrEqual(8);
  await expect(row(page, id).locator(".share")).toHaveText(/^2\d%$/);

  await python.kill();
  await expect(row(page, id).locator(".reason")).toHaveText("connection refused");
  await expect(row(page, id).locator(".state")).toHaveText(/unhealthy|evicted/);
  expect(loads).toBe(0);
});

test("a stub toggled to fail turns unhealthy, backs off, is evicted, and can return", async ({ page, lab }) => {
  await open(page, (await lab.serve({ flags: ["--demo"] })).admin);
  const stub = row(page, "stub-2");
  await expect(stub.locator(".state")).toHaveText("healthy");

  await choice(page, "stub-2", "Health", "fail").click();
  await expect(stub.locator(".state")).toHaveText("unhealthy");
  await expect(page.locator(".verdict")).toHaveText("stub-2 is unhealthy: status 503");
  await expect(stub.locator(".outlook")).toHaveText(/Next probe in \d s · evicted after [23] more/);
  await expect(stub.locator(".state")).toHaveText("evicted");
  await expect(stub.locator(".share")).toHaveText("0%");
  await expect(page.locator(".events li").first()).toContainText("stub-2 is evicted: status 503");
  await expect(page.locator('[data-total="errors"]')).toHaveText("0%");

  await choice(page, "stub-2", "Health", "pass").click();
  await expect(stub.locator(".state")).toHaveText("healthy");
});

test("a stub that passes probes but fails requests is rested by its breaker", async ({ page, lab }) => {
  await open(page, (await lab.serve({ flags: ["--demo"] })).admin);
  await choice(page, "stub-3", "Status", "500").click();
  await expect(row(page, "stub-3").locator(".breaker")).toHaveText("breaker open");
  await expect(page.locator(".verdict")).toHaveText("stub-3 passes its probes but fails requests");

  await choice(page, "stub-3", "Status", "200").click();
  await expect(row(page, "stub-3").locator(".breaker")).toBeHidden();
  await expect(page.locator(".events li").first()).toContainText("stub-3's breaker is closed again");
});

test("after kill -9 and a restart the open page shows the same pool", async ({ page, lab, provoked }) => {
  provoked.push(/^WebSocket connection to .* failed/);
  const first = await lab.serve();
  const python = await lab.python("python");
  await lab.register(first, { id: "web", url: python.address, weight: 3 });
  await open(page, first.admin);

  await first.kill();
  await expect(page.getByRole("alert")).toContainText("Reconnecting");
  await expect(page.getByRole("button", { name: "Spawn a stub" })).toBeDisabled();

  const second = await lab.serve({ admin: first.admin });
  await expect(page.getByRole("alert")).toHaveCount(0);
  await expect(page.locator(".listener")).toContainText(second.proxy);
  await expect(row(page, "web").locator(".state")).toHaveText("healthy");
  await expect(row(page, "web").locator('[data-label="Weight"]')).toHaveText("3");
  expect(await lab.curl(second.proxy)).toBe("python");
});
