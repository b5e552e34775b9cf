// Stubs, traffic and drills, from the page and from stubctl.
import { expect } from "@playwright/test";

import { button, card, choice, detail, link, open, region, test } from "./fixtures.js";

test("with no servers, the overview offers the curl line and stubs", async ({ page, lab }) => {
  const balancer = await lab.serve();
  await open(page, balancer.admin);
  await expect(region(page, "First steps")).toContainText(`${balancer.admin}/register`);
  await button(page, "Spawn three stubs").click();
  await expect(page.locator(".verdict")).toHaveText("All is well: 3 servers are healthy");
  await expect(region(page, "First steps")).toHaveCount(0);
});

test("a stub is spawned, steered, read and killed from the page", async ({ page, lab }) => {
  const balancer = await lab.serve();
  await open(page, `${balancer.admin}/lab`);
  await button(page, "Spawn a stub").click();
  const stub = card(page, "stub-1");
  await expect(stub.locator(".badge")).toHaveText("healthy");

  for (const [setting, value] of [["Status", "404"], ["Delay", "200ms"], ["Errors", "10%"], ["Fault", "cut"]]) {
    await choice(page, "stub-1", setting, value).click();
    await expect(choice(page, "stub-1", setting, value)).toHaveAttribute("aria-pressed", "true");
  }
  expect((await lab.stubctl("list")).stubs).toMatchObject([{ status: 404, delay: "200ms", errors: "10%", fault: "cut" }]);
  await button(page, "Mend stub-1").click();
  await expect(stub).toContainText("Behaviour: normal");

  await stub.getByText("Other values").click();
  await stub.getByLabel("Body").fill("a & b=c");
  await stub.getByLabel("Jitter").fill("5ms");
  await button(stub, "Set").click();
  await expect(stub).toContainText("jitter 5ms");
  await link(page, "Log of stub-1").click();
  expect(await lab.curl(`${balancer.proxy}/hello`)).toBe("a & b=c");
  await expect(region(page, "Log")).toContainText("200 GET /hello");

  await button(page, "Kill stub-1").click();
  await button(page.getByRole("dialog"), "Kill stub-1").click();
  await expect(stub).toHaveCount(0);
  await expect(page.locator(".alarm")).toHaveText("Pool default has no healthy server");
});

test("what stubctl does shows on the page", async ({ page, lab }) => {
  const balancer = await lab.serve();
  await open(page, `${balancer.admin}/lab`);
  await lab.stubctl("spawn", "--id", "api", "--pool", "api");
  await lab.stubctl("set", "api", "--status", "418");
  await expect(card(page, "api")).toContainText("Behaviour: status 418");

  await button(page, "Remove api").click();
  await button(page.getByRole("dialog"), "Remove api").click();
  await expect(card(page, "api")).toHaveCount(0);
  expect((await lab.api(balancer, "GET", "/api/servers")).servers).toEqual([]);
});

test("adding a stub beside real servers asks first", async ({ page, lab, allowedErrors }) => {
  allowedErrors.push(/status of 409/);
  const balancer = await lab.serve();
  await lab.register(balancer, { url: (await lab.python("real")).address });
  await open(page, `${balancer.admin}/lab`);
  await button(page, "Spawn a stub").click();
  await expect(page.getByRole("dialog")).toContainText("real users would get the stub's replies");
  await button(page, "Cancel").click();
  expect(await lab.tryStubctl("spawn")).toMatchObject({ code: 1, stderr: expect.stringContaining("--yes") });
  expect((await lab.stubctl("list")).stubs).toEqual([]);

  await button(page, "Spawn a stub").click();
  await button(page, "Add the stub anyway").click();
  await expect(card(page, "stub-1")).toBeVisible();
  await lab.stubctl("spawn", "--yes");
  await expect(card(page, "stub-2")).toBeVisible();
});

test("with stubs off there is no lab", async ({ page, lab }) => {
  const { admin } = await lab.serve({ config: "stubs: false" });
  await open(page, admin);
  await expect(link(page, "Lab")).toHaveCount(0);
  await expect(button(page, "Spawn three stubs")).toHaveCount(0);
  await open(page, `${admin}/lab`);
  await expect(page.getByText("The lab is off")).toBeVisible();
});

test("traffic is sent, charted by server, and stopped", async ({ page, lab }) => {
  await open(page, `${(await lab.serve()).admin}/lab`);
  await lab.stubctl("spawn", "--weight", "3");
  await lab.stubctl("spawn");
  await expect(page.locator("[data-stub] .badge")).toHaveText(["healthy", "healthy"]);
  const traffic = region(page, "Traffic");
  await traffic.getByLabel("Duration").fill("1s");
  await traffic.getByLabel("Distribution").selectOption("zipf");
  await button(page, "Send traffic").click();
  await expect(traffic.locator(".bars li")).toHaveText([/stub-1\s*7\d · 7\d%/, /stub-2\s*2\d · 2\d%/]);
  await expect(traffic.locator("h3")).toHaveText("Done");
  await expect(detail(traffic, "Requests")).toHaveText("100");
  expect(await lab.stubctl("load", "--duration", "400ms")).toMatchObject({ ended: 40, statuses: { 200: 40 } });

  await traffic.getByLabel("Duration").fill("1m");
  await button(page, "Send traffic").click();
  await button(page, "Stop the traffic").click();
  await expect(traffic.locator("h3")).toHaveText("Stopped");
});

test("a shipped drill and one's own run from the page", async ({ page, lab }) => {
  await open(page, `${(await lab.serve()).admin}/lab`);
  const drills = region(page, "Drills");
  await button(page, "Run crash").click();
  await expect(drills.locator("h3")).toHaveText("crash passed");
  await expect(detail(drills, "Time to detect")).toHaveText(/s \(b\)$/);
  await expect(detail(drills, "Time to recover")).toHaveText(/s \(b\)$/);
  await expect(detail(drills, "Failed requests")).toHaveText(/^0 of/);

  await drills.getByText("Write your own").click();
  await expect(drills.getByLabel("YAML")).toHaveValue(/^name: crash\n/);
  await drills.getByLabel("YAML").fill("name: mine\nsteps:\n  - spawn: a\n  - expect: {out: a}");
  await link(page, "Overview").click();
  await expect(page.locator(".verdict")).toBeVisible();
  await link(page, "Lab").click();
  await drills.getByText("Write your own").click();
  await button(page, "Run this drill").click();
  await expect(drills.locator("h3")).toHaveText("mine failed");
  await expect(drills.locator(".steps li").last()).toContainText("missed a was healthy");
});

for (const name of ["slow-server", "flapping", "rolling-deploy"]) {
  test(`stubctl drill ${name} passes, and leaves nothing`, async ({ lab }) => {
    const balancer = await lab.serve();
    expect(await lab.stubctl("drill", name)).toMatchObject({ verdict: "passed", requests: { failed: 0 } });
    expect((await lab.api(balancer, "GET", "/api/pools")).pools).toMatchObject([{ name: "default" }]);
    expect((await lab.stubctl("list")).stubs).toEqual([]);
  });
}

test("stubctl drill exits non-zero on a missed expectation", async ({ lab }) => {
  await lab.serve();
  const file = await lab.file("mine.yaml", "steps: [spawn: a, load: {}, break: a, wait: 200ms, expect: {failed: 0}]");
  const { code, stdout } = await lab.tryStubctl("drill", file);
  expect(code).toBe(1);
  expect(stdout).toMatch(/MISSED +expect no failed request: \d+ of \d+ failed/);
});
