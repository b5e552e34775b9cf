// Signing in, what each token may do on the dashboard, and the Content Security Policy.
import AxeBuilder from "@axe-core/playwright";
import { expect } from "@playwright/test";

import { button, card, open, test } from "./fixtures.js";

async function serveWithTokens(lab) {
  await lab.file("read.token", "look");
  return lab.serve({ env: { STEELYARD_ADMIN_TOKEN: "s3cret" }, config: "admin: {read_token_file: read.token}" });
}

async function signIn(page, token) {
  await page.getByLabel("Token").fill(token);
  await page.keyboard.press("Enter");
}

test("signing in leads to the page that was asked for, live and with its actions", async ({ page, lab, allowedErrors }) => {
  allowedErrors.push(/status of 401/);
  const { admin } = await serveWithTokens(lab);
  await page.goto(`${admin}/lab`);
  await signIn(page, "guess");
  await expect(page.getByRole("alert")).toHaveText("That token is not right; check it.");
  expect((await new AxeBuilder({ page }).analyze()).violations).toEqual([]);

  await signIn(page, "s3cret");
  await button(page, "Spawn a stub").click();
  await expect(card(page, "stub-1").locator(".badge")).toHaveText("healthy");
  expect(await page.evaluate("document.cookie")).toBe("");

  await button(page, "Sign out").click();
  await page.goto(`${admin}/lab`);
  await expect(page.getByLabel("Token")).toBeVisible();
});

test("a read-only page can change nothing, and returns to the sign-in when its token is replaced", async ({ page, lab, allowedErrors }) => {
  allowedErrors.push(/^WebSocket connection to .* failed|status of 401/);
  const balancer = await serveWithTokens(lab);
  await page.goto(`${balancer.admin}/lab`);
  await signIn(page, "look");
  await expect(page.getByRole("status")).toHaveText("Live");
  await expect(page.getByText("Read-only")).toBeVisible();
  await expect(button(page, "Spawn a stub")).toBeDisabled();

  await lab.file("read.token", "another");
  balancer.signal("SIGHUP");
  await expect(page.getByLabel("Token")).toBeVisible();
});

test("a script that finds its way into a page does not run", async ({ page, lab, allowedErrors }) => {
  allowedErrors.push(/Content Security Policy|status of 404/);
  await open(page, (await lab.serve()).admin);
  const refused = page.evaluate("new Promise((said) => addEventListener('securitypolicyviolation', (e) => said(e.blockedURI)))");
  await page.locator("main").evaluate((main) => main.insertAdjacentHTML("beforeend", '<img src="/x" onerror="window.ran = 1">'));
  expect([await refused, await page.evaluate("window.ran")]).toEqual(["inline", undefined]);
});

test("a reload that fails is shown until one succeeds", async ({ page, lab }) => {
  const balancer = await lab.serve({ config: "stubs: true" });
  await open(page, balancer.admin);
  await lab.file("steelyard.yaml", "stubz: true");
  balancer.signal("SIGHUP");
  await expect(page.getByRole("alert")).toContainText("did you mean `stubs`?");
  await lab.file("steelyard.yaml", "stubs: false");
  balancer.signal("SIGHUP");
  await expect(page.getByRole("alert")).toHaveCount(0);
  await expect(page.getByRole("link", { name: "Lab" })).toHaveCount(0);
});
