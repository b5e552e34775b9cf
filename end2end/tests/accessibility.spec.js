// Accessibility: the pages without JavaScript, without a mouse, in both themes and on a phone.
import AxeBuilder from "@axe-core/playwright";
import { expect } from "@playwright/test";

import { button, link, open, region, row, test } from "./fixtures.js";

/** Each page, with text that its server-rendered HTML contains while a demo stub is failing. */
const PAGES = {
  "/": "Needs attention",
  "/pools": "smooth-weighted-round-robin",
  "/pools/default": "Each server earns its weight",
  "/servers/stub-2": "status 503",
  "/requests": "GET /",
  "/events": "stub-2 is unhealthy",
  "/lab?logs=stub-1": "200 GET /",
};

async function demoWithFailingStub(lab) {
  const balancer = await lab.serve({ flags: ["--demo"] });
  await lab.stubctl("set", "stub-2", "--health", "fail");
  await expect.poll(async () => (await lab.api(balancer, "GET", "/api/servers/stub-2")).state).toMatch(/unhealthy|evicted/);
  return balancer;
}

test.describe("with JavaScript off", () => {
  test.use({ javaScriptEnabled: false });

  test("every page paints with real data, and links and filters work", async ({ page, lab }) => {
    const { admin } = await demoWithFailingStub(lab);
    for (const [path, words] of Object.entries(PAGES)) {
      await page.goto(admin + path);
      await expect(page.getByRole("main")).toContainText(words);
    }
    await link(page, "Pools").click();
    await link(page, "default").click();
    await page.getByLabel("Filter").fill("stub-3");
    await page.keyboard.press("Enter");
    await expect(page.locator("[data-server]")).toHaveText([/stub-3/]);
  });
});

for (const [colorScheme, width] of [["light", 1280], ["dark", 375]]) {
  test(`in ${colorScheme} at ${width} px, pages fit and axe finds nothing serious`, async ({ page, lab }) => {
    const balancer = await demoWithFailingStub(lab);
    const long = "x".repeat(120);
    await lab.register(balancer, { id: long, url: (await lab.python("")).address, labels: { long } });
    await page.emulateMedia({ colorScheme });
    await page.setViewportSize({ width, height: 800 });
    for (const path of [...Object.keys(PAGES), `/servers/${long}`]) {
      await open(page, balancer.admin + path);
      const { violations } = await new AxeBuilder({ page }).analyze();
      expect(violations.filter(({ impact }) => ["serious", "critical"].includes(impact)), path).toEqual([]);
      expect(await page.locator("html").evaluate((root) => root.scrollWidth), path).toBeLessThanOrEqual(width);
    }
  });
}

async function tabTo(page, target) {
  const hasFocus = () => target.evaluate((own) => own.matches(":focus"));
  for (let presses = 0; presses < 60 && !(await hasFocus()); presses++) await page.keyboard.press("Tab");
  await expect(target).toBeFocused();
}

test("the keyboard alone reaches a server and drains it", async ({ page, lab }) => {
  await open(page, (await lab.serve({ flags: ["--demo"] })).admin);
  await tabTo(page, region(page, "Latency").getByRole("img"));
  await page.keyboard.press("ArrowLeft");
  await expect(region(page, "Latency").locator(".axis")).toHaveText(/\d\d:\d\d:\d\d$/);

  await tabTo(page, page.locator('[data-node="default"]'));
  await page.keyboard.press("Enter");
  await expect(page.getByRole("main")).toBeFocused();
  await tabTo(page, button(page, "Drain stub-2"));
  await page.keyboard.press("Enter");
  await expect(row(page, "stub-2")).toHaveAttribute("data-state", "draining");
  await expect(button(page, "Enable stub-2")).toBeFocused();
});

test("a chosen theme is in the next page's first paint", async ({ page, lab }) => {
  await open(page, (await lab.serve()).admin);
  await button(page, "Switch between light and dark").click();
  await expect(page.locator("html")).toHaveCSS("color-scheme", "dark");
  expect(await (await page.reload()).text()).toContain('data-theme="dark"');
});
