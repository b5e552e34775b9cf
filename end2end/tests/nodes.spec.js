// Several nodes on the dashboard.
import AxeBuilder from "@axe-core/playwright";
import { expect } from "@playwright/test";

import { link, open, region, test } from "./fixtures.js";

test("the nodes are listed, with the server that one of them cannot reach", async ({ page, lab }) => {
  const database = await lab.postgres();
  const node = (name, env) => lab.serve({ flags: ["--database", database.url, "--node", name], env });
  const one = await node("one");
  await node("two", { STEELYARD_REGISTER_ALLOW: "192.0.2.0/24" });
  await lab.register(one, { id: "web", url: (await lab.python("")).address });
  await open(page, one.admin);
  await expect(page.getByRole("heading", { level: 1 })).toContainText("web is unhealthy for two", { timeout: 60_000 });

  await link(page, "Nodes").click();
  await expect(page.getByRole("row", { name: /one This node/ })).toContainText("1 of 1");
  await expect(page.getByRole("row", { name: /^two live/ })).toContainText("0 of 1");
  await page.setViewportSize({ width: 375, height: 700 });
  expect(await page.locator("html").evaluate((html) => html.scrollWidth)).toBe(375);
  const { violations } = await new AxeBuilder({ page }).analyze();
  expect(violations.filter(({ impact }) => ["serious", "critical"].includes(impact))).toEqual([]);
  await link(region(page, "Where their views differ"), "web").click();
  await expect(region(page, "As the nodes see it").getByRole("listitem")).toHaveText([/^unhealthy\s*for two/, /^healthy\s*for one/]);

  await database.control("stop");
  await expect(page.getByRole("alert")).toContainText(/Changes are refused.*Requests and probes go on/);
  expect(await page.content()).not.toContain(new URL(database.url).password);
  await database.control("start");
  await expect(page.getByRole("alert")).toHaveCount(0);
});

test("a standalone balancer has no Nodes tab, and its page says how to add nodes", async ({ page, lab }) => {
  await open(page, `${(await lab.serve()).admin}/nodes`);
  await expect(page.getByRole("main")).toContainText("--database postgres://");
  await expect(link(page, "Nodes")).toBeHidden();
});
