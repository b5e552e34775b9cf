// Fixtures: real processes in a temporary folder, and a page that fails the test if it logs an error.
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

  /** Starts a program, and waits until it has printed `count` loopback URLs. */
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
      if (urls.length >= count) return { urls, kill, child };
    }
    throw new Error(`${program} did not start: ${log}`);
  }

  async serve({ flags = [], admin = "127.0.0.1:0", env, config } = {}) {
    if (config) flags = [...flags, "--config", await this.file("steelyard.yaml", config)];
    const args = ["serve", "--listen", "127.0.0.1:0", "--admin", admin, ...flags];
    const { urls, kill, child } = await this.#start(steelyard, args, 2, env);
    this.options.env.STEELYARD_ADMIN = urls[1];
    return { proxy: urls[0], admin: urls[1], kill, signal: (name) => child.kill(name) };
  }

  /** Starts a temporary PostgreSQL server. `control` takes "stop" or "start". */
  async postgres() {
    const script = fileURLToPath(new URL("../../scripts/throwaway-postgres", import.meta.url));
    const child = spawn(script, { stdio: ["pipe", "pipe", "inherit"] });
    const [ended, lines] = [once(child, "exit"), createInterface(child.stdout)[Symbol.asyncIterator]()];
    this.#processes.push(async () => {
      child.stdin.end();
      await ended;
    });
    const control = async (command) => {
      child.stdin.write(`${command}\n`);
      expect((await lines.next()).value).toBe("ok");
    };
    return { url: (await lines.next()).value, control };
  }

  async file(name, text) {
    await writeFile(join(this.folder, name), text);
    return name;
  }

  /** Writes a self-signed certificate and its key to `name.pem`. */
  async certificate(name, days) {
    const flags = `req -x509 -nodes -newkey ed25519 -subj /CN=${name} -days ${days} -keyout ${name}.pem -out ${name}.pem`;
    await run("openssl", flags.split(" "), this.options);
    return `${name}.pem`;
  }

  /** Starts `python3 -m http.server`, whose index page is `text`. */
  async python(text) {
    await this.file("index.html", text);
    const args = ["-u", "-m", "http.server", "0", "--bind", "127.0.0.1"];
    const { urls, kill, child } = await this.#start("python3", args, 1);
    return { address: new URL(urls[0]).host, kill, signal: (name) => child.kill(name) };
  }

  async curl(...args) {
    return (await run("curl", ["--silent", "--max-time", "30", ...args], this.options)).stdout;
  }

  async register(balancer, body) {
    return JSON.parse(await this.curl("-d", JSON.stringify(body), `${balancer.admin}/register`));
  }

  async api(balancer, method, path, body) {
    const response = await fetch(balancer.admin + path, { method, body: JSON.stringify(body) });
    expect(response.ok, `${method} ${path}`).toBe(true);
    return response.status === 204 ? null : response.json();
  }

  /** Runs stubctl, and returns `code`, `stdout` and `stderr` even if it fails. */
  async tryStubctl(...args) {
    const program = join(dirname(steelyard), "stubctl");
    return run(program, args, this.options).then((output) => ({ code: 0, ...output }), (error) => error);
  }

  async stubctl(...args) {
    const { code, stdout, stderr } = await this.tryStubctl(...args, "--json");
    expect(code, stdout + stderr).toBe(0);
    return JSON.parse(stdout);
  }

  async close() {
    await this.stubctl("kill", "--all");
    await Promise.all(this.#processes.map((kill) => kill()));
    await rm(this.folder, { recursive: true });
  }
}

export const test = base.extend({
  // Playwright reads a fixture's dependencies from this pattern, so the pattern must be there even when empty.
  // eslint-disable-next-line no-empty-pattern
  lab: async ({}, use) => {
    const lab = new Lab(await mkdtemp(join(tmpdir(), "steelyard-")));
    await use(lab);
    await lab.close();
  },

  /** Patterns of console errors to allow. A test that makes a request fail on purpose adds one. */
  // eslint-disable-next-line no-empty-pattern
  allowedErrors: async ({}, use) => use([]),

  // This depends on `lab`, so that the page is closed before the balancer is.
  // eslint-disable-next-line no-unused-vars
  page: async ({ page, lab, allowedErrors }, use) => {
    const errors = [];
    page.on("console", (line) => ["error", "warning"].includes(line.type()) && errors.push(line.text()));
    page.on("pageerror", (error) => errors.push(error.message));
    const isExternal = (url) => new URL(url).hostname !== "127.0.0.1";
    page.on("request", (request) => isExternal(request.url()) && errors.push(`loaded ${request.url()}`));
    await use(page);
    await page.close();
    expect(errors.filter((error) => !allowedErrors.some((pattern) => pattern.test(error)))).toEqual([]);
  },
});

/** Opens the dashboard and waits until it is hydrated and live. */
export async function open(page, url) {
  await page.goto(url);
  await expect(page.getByRole("status")).toHaveText("Live");
}

export const row = (page, id) => page.locator(`[data-server="${id}"]`);
export const node = (page, label) => page.locator(`[data-node="${label}"]`);
export const region = (page, name) => page.getByRole("region", { name, exact: true });
export const button = (scope, name) => scope.getByRole("button", { name, exact: true });
export const link = (scope, name) => scope.getByRole("link", { name, exact: true });
export const detail = (scope, name) => scope.locator(`dt:text-is("${name}") + dd`);
export const serverIds = (page) => page.locator("[data-server] th > a");
export const card = (page, id) => page.locator(`[data-stub="${id}"]`);
export const choice = (page, id, setting, value) =>
  card(page, id).getByRole("group", { name: setting }).getByRole("button", { name: value, exact: true });
