// A pool's page: its table, its edits, and its two views of the strategy.
import { expect } from "@playwright/test";

import { button, detail, link, node, open, region, row, serverIds, test } from "./fixtures.js";

/** Servers a, b and c, of weights 5, 1 and 1. */
async function start(page, lab) {
  const balancer = await lab.serve();
  const { address } = await lab.python("python");
  for (const [id, weight] of [["a", 5], ["b", 1], ["c", 1]]) {
    await lab.register(balancer, { id, weight, url: address, health: "off", quota: "9000/1d" });
  }
  await open(page, `${balancer.admin}/pools/default`);
  return { balancer, address };
}

test("every edit takes effect, and shows in a second tab", async ({ page, context, lab }) => {
  const { balancer, address } = await start(page, lab);
  const other = await context.newPage();
  await open(other, page.url());
  await expect(row(other, "a").locator(".share")).toHaveText("– / 71%");
  await expect(row(other, "a").locator(".tags")).toHaveText("quota 9000/1d");

  await page.getByLabel("Weight of a").fill("2");
  await page.keyboard.press("Enter");
  await expect(other.getByLabel("Weight of a")).toHaveValue("2");
  await expect(row(other, "a").locator(".share")).toHaveText("– / 50%");

  await page.getByLabel("Strategy", { exact: true }).selectOption("round-robin");
  await button(page, "Apply").click();
  await expect(other.getByLabel("Strategy", { exact: true })).toHaveValue("round-robin");
  await expect(row(other, "a").locator(".share")).toHaveText("– / 33%");

  await button(page, "Drain b").click();
  await expect(row(other, "b")).toHaveAttribute("data-state", "draining");
  await button(other, "Enable b").click();
  await expect(row(page, "b")).toHaveAttribute("data-state", "healthy");

  await button(page, "Remove b").click();
  await page.keyboard.press("Escape");
  await expect(button(page, "Remove b")).toBeFocused();
  await button(page, "Remove c").click();
  await button(page.getByRole("dialog"), "Remove c").click();
  await page.getByText("Add a server").click();
  await page.getByLabel("Address").fill(address);
  await page.getByLabel("Id", { exact: true }).fill("d");
  await button(page, "Add").click();
  await expect(serverIds(other)).toHaveText(["a", "b", "d"]);
  await expect(page.getByLabel("Address")).toHaveValue("");
  expect((await lab.api(balancer, "GET", "/api/servers")).servers.map(({ weight }) => weight)).toEqual([2, 1, 1]);

  await link(other, "Events").click();
  await link(other, "Edits").click();
  const edits = [/c is gone/, /b is healthy/, /b is draining/, /strategy/, /weight 5 → 2/];
  await expect(other.locator(".events li")).toHaveText(edits);
  await other.getByLabel("Filter").fill("weight");
  await expect(other.locator(".events li")).toHaveText([/weight 5 → 2/]);
});

test("a refused edit shows the API's message, and draining the last server asks", async ({ page, lab, allowedErrors }) => {
  allowedErrors.push(/status of 40[09]/);
  const { address } = await start(page, lab);
  await page.getByLabel("Weight of a").fill("-1");
  await button(row(page, "a"), "Set").click();
  await expect(page.getByRole("alert")).toContainText('"-1" is not a weight');
  await button(page, "Dismiss").click();
  await expect(page.getByRole("alert")).toHaveCount(0);
  await page.getByLabel("Weight of a").press("Escape");
  await expect(page.getByLabel("Weight of a")).toHaveValue("5");

  await page.getByText("Add a server").click();
  await page.getByLabel("Address").fill(address);
  await page.getByLabel("Id", { exact: true }).fill("a");
  await button(page, "Add").click();
  await expect(page.getByRole("alert")).toContainText("a is in pool default already");

  await button(page, "Drain a").dblclick({ delay: 150 });
  await button(page, "Drain b").click();
  await expect(row(page, "c").locator(".share")).toHaveText("– / 100%");
  await button(page, "Drain c").click();
  await expect(page.getByRole("dialog")).toContainText("nowhere to go");
});

test("forms take input as people write it, and refuse it in the API's words", async ({ page, lab, allowedErrors }) => {
  allowedErrors.push(/status of 400/);
  const [balancer, { address }] = [await lab.serve(), await lab.python("")];
  await open(page, `${balancer.admin}/pools/default`);
  await page.getByText("Add a server").click();
  for (const [written, advice] of [
    [`ftp://${address}`, 'url: "ftp" is not a scheme here'],
    ["127.0.0.1:70000", "use 1 to 65535"],
  ]) {
    await page.getByLabel("Address").fill(written);
    await button(page, "Add").click();
    await expect(page.getByRole("alert")).toContainText(advice, { ignoreCase: true });
  }
  await page.getByLabel("Address").fill(` HTTP://${address}/ `);
  await page.getByLabel("Weight", { exact: true }).fill(" 5.0 ");
  await button(page, "Add").click();
  await expect(serverIds(page)).toHaveCount(1);
  expect((await lab.api(balancer, "GET", "/api/servers")).servers).toMatchObject([{ url: `http://${address}`, weight: 5 }]);

  await lab.stubctl("spawn", "--id", "a", "--no-register");
  const { stderr } = await lab.tryStubctl("set", "a", "--delay", "10");
  expect(stderr).toContain("write 10s for seconds or 10ms");
  await link(page, "Lab").click();
  await page.getByText("Other values").click();
  await page.getByRole("textbox", { name: "Delay" }).fill("10");
  await page.getByRole("textbox", { name: "Delay" }).press("Enter");
  await expect(page.getByRole("alert")).toContainText("write 10s for seconds or 10ms");
});

test("live updates leave a field alone while it is typed in", async ({ page, lab }) => {
  const { balancer } = await start(page, lab);
  await link(page, "Weight").click();
  await expect(page).toHaveURL(/sort=-weight/);
  const field = page.getByLabel("Weight of a");
  await field.fill("12");
  await page.keyboard.press("ArrowLeft");

  await lab.api(balancer, "PATCH", "/api/servers/a", { weight: 0.5 });
  await expect(row(page, "a").locator(".share")).toHaveText("– / 20%");
  await page.keyboard.type("7");
  await expect(field).toHaveValue("172");
  await lab.api(balancer, "DELETE", "/api/servers/c");
  await expect(serverIds(page)).toHaveText(["a", "b"]);
  await field.blur();
  await expect(serverIds(page)).toHaveText(["b", "a"]);
});

test("real picks show their scores and skipped servers, and can be paused", async ({ page, lab }) => {
  const { balancer } = await start(page, lab);
  await lab.api(balancer, "POST", "/api/servers/c/drain");
  await lab.curl(balancer.proxy);
  const why = region(page, "Why this server?");
  await expect(why.locator(".bars li")).toHaveText([/a ✓ chosen\s*5/, /^b.*1$/]);
  await expect(why.locator(".skipped")).toHaveText("c is draining");

  await why.locator("ol button").click();
  await lab.curl(balancer.proxy, balancer.proxy, balancer.proxy);
  await expect(row(page, "b").locator(".share b")).toHaveText(/^[1-9]/);
  await expect(why.locator("ol b")).toHaveText(["a"]);
  await button(why, "Follow").click();
  await expect(why.locator("ol b")).toHaveText(["b", "a", "a", "a"]);
});

test("the step-through plays two strategies in the browser alone", async ({ page, lab, allowedErrors }) => {
  allowedErrors.push(/^WebSocket connection to .* failed|^Failed to load resource: net::/);
  await (await start(page, lab)).balancer.kill();
  const lanes = page.locator(".lane .order");
  await page.getByRole("combobox", { name: "Second strategy" }).selectOption("weighted-round-robin");
  for (let step = 0; step < 8; step++) await button(page, "Step").click();
  await button(page, "Back").click();
  await expect(lanes).toHaveText(["AABACAA", "AAAAABC"]);

  await page.getByRole("combobox", { name: "Second strategy" }).selectOption("least-connections");
  await page.getByLabel("Slow server").selectOption("a");
  await expect(lanes.last()).toHaveText(/^A[BC]{6}$/);
  await button(page, "Play").click();
  await expect(lanes.first()).toHaveText(/^AABACAAAAB/);
  await button(page, "Reset").click();
  await expect(lanes).toHaveCount(0);
});

test("a thousand servers are grouped in the graph and paged in the table", async ({ page, lab }) => {
  const { address } = await lab.python("python");
  const servers = Array.from({ length: 1000 }, (_, n) => ({ id: `web-${n + 1}`, url: address, drain: n >= 998 }));
  const balancer = await lab.serve({ config: JSON.stringify({ pools: { default: { health: "off", servers } } }) });
  await open(page, balancer.admin);
  await expect(page.locator(".leaves b")).toHaveText(["998 servers", "2 servers"]);
  await node(page, "2 servers").click();
  await expect(serverIds(page)).toHaveText(["web-999", "web-1000"]);

  await page.getByLabel("Filter").fill("");
  await link(page, "Next").click();
  await expect(page.locator(".pager span")).toHaveText("51–100 of 1,000");
  await expect(serverIds(page)).toHaveCount(50);
  await link(page, "Server").click();
  await expect(page.locator("[aria-sort]")).toHaveAttribute("aria-sort", "ascending");
  await link(page, "Server").click();
  await expect(serverIds(page).first()).toHaveText("web-1000");
  await page.getByLabel("Filter").pressSequentially("web-100");
  await expect(serverIds(page)).toHaveText(["web-1000", "web-100"]);
  await button(page, "Step").click();
  await expect(page.locator(".lane .order")).toHaveCount(2);
});

test("a slow server is shown as in use only while no server is healthy", async ({ page, lab }) => {
  const balancer = await lab.serve();
  const [slow, other] = [await lab.python("python"), await lab.python("python")];
  const health = { interval: "200ms", timeout: "500ms", evict_after: 100 };
  await lab.register(balancer, { id: "slow", url: slow.address, health });
  await lab.register(balancer, { id: "other", url: other.address, health });
  await open(page, `${balancer.admin}/pools/default`);
  await expect(row(page, "slow").locator(".share")).toHaveText("– / 50%");

  slow.signal("SIGSTOP");
  await expect(row(page, "slow")).toContainText(/evicted after \d+ more failures/);
  await expect(row(page, "slow").locator(".share")).toHaveText("– / 0%");

  await other.kill();
  await expect(row(page, "slow")).toContainText("Gets requests, because no server is healthy");
  await expect(row(page, "slow").locator(".share")).toHaveText("– / 100%");
  await expect(row(page, "other").locator(".share")).toHaveText("– / 0%");

  await link(row(page, "slow"), "slow").click();
  await expect(detail(page, "Gets / should get")).toHaveText("– / 100%");
  await expect(detail(page, "Failures before eviction")).toHaveCount(0);
});
