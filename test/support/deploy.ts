// Each release-<commit>.tar.gz is the JavaScript of dist/esm, as "npm run build" makes it at that commit.
import { execFileSync } from 'node:child_process';
import { mkdirSync, mkdtempSync, readFileSync, rmSync, symlinkSync, writeFileSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join, resolve } from 'node:path';
import { afterAll, beforeAll, beforeEach, expect } from '@jest/globals';
import { startChild } from './child.js';
import { range, until } from './durable.js';

export const FORMAT_1 = '921777f';
export const FORMAT_2 = '97b2aef';
export const FORMAT_3 = '2ee1843';
export const FORMAT_4 = 'c0da0ee';
export const FORMAT_5 = '4cc8cf1';
/** Those that keep deliveries in tables of our own. */
export const OWN_TABLES = [FORMAT_4, FORMAT_5];
export const RELEASES = [FORMAT_1, FORMAT_2, FORMAT_3, ...OWN_TABLES];

export interface Order {
  number: number;
  key: string;
  text: string;
}

interface Note {
  by: string;
  listener: string;
  step: 'began' | 'marked' | 'ended';
  attempt: number;
  order: Order;
}

/** Every third is large enough for a shared body. */
export function orders(from: number, count: number, keys = 2): Order[] {
  return range(count).map((index) => {
    const number = from + index;
    const text = `é 😀 \0 "${number}" `.repeat(number % 3 === 0 ? 300 : 1);
    return { number, key: `k${number % keys}`, text };
  });
}

/** A stable sort, so two lists come out equal if each key has the same orders in the same order. */
export const byKey = (list: Order[]) => [...list].sort((a, b) => a.key.localeCompare(b.key));
export const byNumber = (list: Order[]) => [...list].sort((a, b) => a.number - b.number);

export const numbers = (list: Order[]) => list.map(({ number }) => number);

/** But for what the test's listeners threw, and a wait that the store cut short on a busy machine. */
export function troubleOf(...instances: { logged(): string[] }[]) {
  return instances.flatMap((each) => each.logged()).filter((line) => !/fails on|lock timeout/.test(line));
}

export type Releases = ReturnType<typeof useReleases>;

/** Lets a test file run test/fixtures/deploy-instance.js on this release and on earlier ones. */
export function useReleases() {
  const root = mkdtempSync(join(tmpdir(), 'events-releases-'));
  let folder: string;
  beforeAll(() => {
    writeFileSync(join(root, 'package.json'), '{ "type": "module" }');
    symlinkSync(resolve('node_modules'), join(root, 'node_modules'));
    for (const commit of RELEASES) {
      const archive = resolve(`test/fixtures/release-${commit}.tar.gz`);
      mkdirSync(join(root, commit));
      execFileSync('tar', ['-xzf', archive, '-C', join(root, commit)]);
    }
  });
  beforeEach(() => {
    folder = mkdtempSync(join(root, 'test-'));
    writeFileSync(join(folder, 'journal'), '');
  });
  afterAll(() => rmSync(root, { recursive: true, force: true }));

  /** With no commit, it is this release. */
  function launch(name: string, commit: string | undefined, store: object, listeners: object[] = []) {
    const settings = { name, release: commit && join(root, commit), store, listeners };
    return startChild('deploy-instance.js', [
      JSON.stringify({ ...settings, journal: join(folder, 'journal') }),
    ]);
  }

  async function start(...settings: Parameters<typeof launch>) {
    const { child, exited, printed, output } = launch(...settings);
    await printed('up\n');
    let commands = 0;
    const send = (command: object) => child.stdin.write(`${JSON.stringify(command)}\n`);
    async function ask(command: object) {
      const number = ++commands;
      send(command);
      await printed(`done ${number}\n`);
      return JSON.parse(new RegExp(`^answer ${number} (.*)`, 'm').exec(output())![1]);
    }
    return {
      publish: (list: Order[], options: { as?: string; idempotent?: boolean; isolation?: string } = {}) =>
        ask({ publish: list, ...options }),
      /** It has no time to move the last one from the outbox. */
      publishAndDie: (list: Order[]) => (send({ publish: list, thenDie: true }), exited),
      goOn: () => ask({ goOn: true }),
      /** A method of `EventPublications`. */
      call: (call: string, ...args: unknown[]) => ask({ call, args }),
      stop: (signal: NodeJS.Signals = 'SIGTERM') => (child.kill(signal), exited),
      /** Its errors and warnings. */
      logged: () => output().match(/ (ERROR|WARN) .*/g) ?? [],
    };
  }

  /** Of all instances, in the order in which they happened. */
  function notes(listener: string, step?: Note['step']): Note[] {
    const lines = readFileSync(join(folder, 'journal'), 'utf8').split('\n').slice(0, -1);
    const all = lines.map((line) => JSON.parse(line) as Note);
    return all.filter((note) => note.listener === listener && (!step || note.step === step));
  }

  const got = (listener: string, by?: string) =>
    notes(listener, 'ended').flatMap((note) => (!by || note.by === by ? note.order : []));

  return {
    launch,
    start,
    notes,
    /** What a listener has handled, on one instance or on all. */
    got,
    dataDir: () => join(folder, 'data'),
    began: (listener: string, number: number) =>
      until(() => notes(listener, 'began').some(({ order }) => order.number === number)),
    async gets(this: void, listener: string, count: number, by?: string) {
      await until(() => got(listener, by).length >= count).catch(() => {
        expect({ [listener]: got(listener, by).length }).toEqual({ [listener]: count });
      });
    },
  };
}
