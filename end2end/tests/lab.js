// Fixtures: real processes in a folder of the test's own, and a page that may log no error.
import { execFile, spawn } from "node:child_process";
import { once } from "node:events";
import { mkdtemp, rm, writeFile } from "node:fs/promises";
import { tmpdir } from "node:os";
import { dirname, join } from "node:path";
import { createInterface } from "node:readline";
import { fileURLToPath } from "node:url";
import { promisify } from "node:util";

import { test as base, expect } from "@playwright/test";

const run = promisify(execFile);
const steelyard =
  process.env.STEELYARD_BINARY ??
  fileURLToPath(new URL("../../target/debug/steelyard", import.meta.url));

class Lab {
  #processes = [];

  constructor(folder) {
    this.folder = folder;
    this.options = { cwd: folder, env: { PATH: process.env.PATH, XDG_RUNTIME_DIR: folder } };
  }

  /** Starts a program, and waits until its output has held `count` loopback URLs. */
  async #start(program, args, count, env = {}) {
    const child = spawn(program, args, { cwd: this.folder, env: { ...this.options.env, ...env } });
    const ended = once(child, "exit");
    const kill = async () => {
      child.kill("SIGKILL");
      await ended;
    };
    this.#processes.push(kill);
    let log = "";
    child.stderr.on("data", (text) => (log = (log + text).slice(-4000)));

    const urls = [];
    for await (const line of createInterface(child.stdout)) {
      urls.push(...(line.match(/http:\/\/127\.0\.0\.1:\d+/g) ?? []));
      if (urls.length >= count) return { urls, kill };
    }
    throw new Error(`${program} did not start: ${log}`);
  }

  async serve({ flags = [], admin = "127.0.0.1:0", env } = {}) {
    const args = ["serve", "--listen", "127.0.0.1:0", "--admin", admin, ...flags];
    const { urls, kill } = await this.#start(steelyard, args, 2, env);
    return { proxy: urls[0], admin: urls[1], kill };
  }

  /** `python3 -m http.server`, whose index page is `text`. */
  async python(text) {
    await writeFile(join(this.folder, "index.html"), text);
    const args = ["-u", "-m", "http.server", "0", "--bind", "127.0.0.1"];
    const { urls, kill } = await this.#start("python3", args, 1);
    return { address: new URL(urls[0]).host, kill };
  }

  async curl(...args) {
    return (await run("curl", ["--silent", "--max-time", "30", ...args], this.options)).stdout;
  }

  async register(balancer, body) {
    return JSON.parse(await this.curl("-d", JSON.stringify(body), `${balancer.admin}/register`));
  }

  async stubctl(...args) {
    const program = join(dirname(steelyard), "stubctl");
    return JSON.parse((await run(program, [...args, "--json"], this.options)).stdout);
  }

  async close() {
    await this.stubctl("kill", "--all");
    await Promise.all(this.#processes.map((kill) => kill()));
    await rm(this.folder, { recursive: true });
  }
}

export const test = base.extend({
  // Playwright reads a fixture's needs from this pattern, so it must be there even when empty.
  // eslint-disable-next-line no-empty-pattern
  lab: async ({}, use) => {
    const lab = new Lab(await mkdtemp(join(tmpdir(), "steelyard-")));
    await use(lab);
    await lab.close();
  },

  /** A test that provokes a failed request pushes the browser's own line about it here. */
  // eslint-disable-next-line no-empty-pattern
  provoked: async ({}, use) => use([]),

  // Names `lab`, so that the page is closed before the balancer is.
  // eslint-disable-next-line no-unused-vars
  page: async ({ page, lab, provoked }, use) => {
    const errors = [];
    page.on("console", (line) => ["error", "warning"].includes(line.type()) && errors.push(line.text()));
    page.on("pageerror", (error) => errors.push(error.message));
    await use(page);
    await page.close();
    expect(errors.filter((error) => !provoked.some((line) => line.test(error)))).toEqual([]);
  },
});

/** Opens the dashboard and waits until it is hydrated and live. */
export async function open(page, url) {
  await page.goto(url);
  await expect(page.getByRole("status")).toHaveText("Live");
}

export const row = (page, id) => page.locator(`[data-server="${id}"]`);
export const card = (page, id) => page.locator(`[data-stub="${id}"]`);
export const choice = (page, id, setting, value) =>
  card(page, id).getByRole("group", { name: setting }).getByRole("button", { name: value, exact: true });
