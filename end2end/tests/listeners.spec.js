// Certificates and streams on the dashboard.
import { once } from "node:events";
import { connect } from "node:net";

import AxeBuilder from "@axe-core/playwright";
import { expect } from "@playwright/test";

import { link, open, region, row, test } from "./fixtures.js";

test("a certificate that expires soon is named on every page until it is renewed", async ({ page, lab }) => {
  const file = await lab.certificate("shop.test", 3);
  const balancer = await lab.serve({ config: `tls: {listen: "127.0.0.1:0", certificates: [${file}]}` });
  await open(page, balancer.admin);
  await expect(page.getByRole("alert")).toContainText("The certificate for shop.test expires in 2 days");
  await link(page, "Pools").click();
  await expect(region(page, "Listeners")).toContainText("HTTPS");
  const { violations } = await new AxeBuilder({ page }).analyze();
  expect(violations.filter(({ impact }) => ["serious", "critical"].includes(impact))).toEqual([]);

  await lab.certificate("shop.test", 90);
  balancer.signal("SIGHUP");
  await expect(region(page, "Certificates")).toContainText(/expires in (89|90) days/);
  await expect(page.getByRole("alert")).toHaveCount(0);
});

test("a stream's pool shows its servers and its connections", async ({ page, lab }) => {
  const balancer = await lab.serve({ config: 'streams: [{listen: "127.0.0.1:0", pool: db}]' });
  const { address } = await lab.python("");
  await lab.register(balancer, { id: "one", pool: "db", url: `tcp://${address}` });
  await open(page, `${balancer.admin}/pools`);
  await link(region(page, "Listeners"), "db").click();
  await expect(row(page, "one")).toHaveAttribute("data-state", "healthy");
  await expect(row(page, "one")).toContainText(`tcp://${address}`);

  const [{ address: stream }] = (await lab.api(balancer, "GET", "/api/status")).listeners;
  const client = connect(stream.split(":")[1], "127.0.0.1");
  await once(client, "connect");
  await expect(row(page, "one").locator('[data-label="In flight"]')).toHaveText("1");
  client.destroy();
  await link(page, "Requests").click();
  await expect(page.getByRole("main")).toContainText("TCP");
});
