// What the README tells a new user to do.
import { expect } from "@playwright/test";

import { choice, detail, link, node, open, region, row, test } from "./fixtures.js";

test("the demo shows traffic moving to three stubs", async ({ page, lab }) => {
  await open(page, (await lab.serve({ flags: ["--demo"] })).admin);
  await expect(page.locator(".verdict")).toHaveText("All is well: 3 servers are healthy");
  await expect(region(page, "Requests a second").locator(".headline")).toHaveText(/^[56](\.\d)?$/);
  await expect(region(page, "Latency").locator(".legend b")).toHaveText([/ms/, /ms/, /ms/]);
  await expect(region(page, "Healthy servers").locator(".headline")).toHaveText("3 of 3");
  for (const id of ["stub-1", "stub-2", "stub-3"]) {
    await expect(node(page, id).locator(".number")).toHaveText(/^(1\.\d|2(\.\d)?)\/s$/);
  }
  // An edge that carries a third of the traffic has wider gaps between its dots than the edge that carries all of it.
  const gap = async (edge) => Number((await edge.getAttribute("stroke-dasharray")).split(" ")[1]);
  const dots = page.locator(".dots");
  await expect.poll(async () => (await gap(dots.nth(1))) / (await gap(dots.first()))).toBeGreaterThan(2);
  await expect(dots.first()).toHaveCSS("animation-name", "flow");
  await page.emulateMedia({ reducedMotion: "reduce" });
  await expect(dots.first()).toHaveCSS("animation-name", "none");
});

test("a real server appears without a reload, gets its share, and is seen to die", async ({ page, lab }) => {
  const balancer = await lab.serve({ flags: ["--demo"] });
  await open(page, balancer.admin);
  let loads = 0;
  page.on("load", () => loads++);
  await node(page, "default").click();

  const python = await lab.python("python");
  const { id } = await lab.register(balancer, { url: python.address });
  await expect(row(page, id)).toHaveAttribute("data-state", "healthy");
  await expect(row(page, id).locator(".share")).toHaveText(/^2\d% \/ 25%$/);

  await python.kill();
  await expect(row(page, id).locator(".reason")).toHaveText("connection refused");
  await page.goBack();
  await expect(region(page, "Needs attention")).toContainText("connection refused");
  expect(loads).toBe(0);
});

test("a stub toggled to fail turns unhealthy, backs off, is evicted, and can return", async ({ page, lab }) => {
  await open(page, (await lab.serve({ flags: ["--demo"] })).admin);
  await node(page, "stub-2").click();
  const condition = region(page, "Condition");
  await expect(condition).toContainText("It is healthy");
  await expect(region(page, "Requests a second, by status").locator("li.s2 b")).not.toHaveText("0");

  await choice(page, "stub-2", "Health", "fail").click();
  await expect(page.locator(".alarm")).toHaveText("stub-2 is unhealthy: status 503");
  await expect(page).toHaveTitle("▲ stub-2 · Steelyard");
  await expect(detail(condition, "Next probe")).toHaveText(/in \d s/);
  await expect(detail(condition, "Failures before eviction")).toHaveText(/^[12]$/);
  await expect(condition).toContainText("It is evicted: status 503");
  await expect(region(page, "Probe history").locator("tbody th")).toHaveText([/failed.*status 503/, /passed/]);
  await expect(page.locator(".events li").first()).toContainText("stub-2 is evicted: status 503");

  await choice(page, "stub-2", "Health", "pass").click();
  await expect(condition).toContainText("It is healthy");
});

test("a stub that passes probes but fails requests has its breaker opened", async ({ page, lab }) => {
  await open(page, `${(await lab.serve({ flags: ["--demo"] })).admin}/servers/stub-3`);
  await choice(page, "stub-3", "Status", "500").click();
  await expect(detail(page, "Breaker")).toHaveText("open");
  await expect(page.locator(".alarm")).toHaveText("stub-3 passes its probes but fails requests");

  await choice(page, "stub-3", "Status", "200").click();
  await expect(detail(page, "Breaker")).toHaveText("closed");
  await expect(page.locator(".events li").first()).toContainText("stub-3's breaker is closed again");
});

test("a slow stub is named on the overview", async ({ page, lab }) => {
  await open(page, `${(await lab.serve({ flags: ["--demo"] })).admin}/lab`);
  await choice(page, "stub-1", "Delay", "2s").click();
  await link(page, "Overview").click();
  await expect(page.locator(".verdict")).toContainText("stub-1 is slow");
  await expect(node(page, "stub-1")).toContainText("slow");
});

test("a pool that hangs as a whole is not reported as healthy", async ({ page, lab }) => {
  await open(page, (await lab.serve({ flags: ["--demo"] })).admin);
  for (const id of ["stub-1", "stub-2", "stub-3"]) await lab.stubctl("set", id, "--fault", "hang");
  await expect(page.locator(".verdict")).toHaveText("Pool default takes requests but answers none");
});
