import { existsSync, mkdtempSync, readdirSync, readFileSync, rmSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { basename, dirname, join, resolve } from 'node:path';
import { expect, it, jest } from '@jest/globals';
import { Test } from '@nestjs/testing';
import { ApplicationEventMulticaster, renderMermaid } from 'nestjs-context-events';
import { ShopModule } from '../../sample/shop.module.js';
import { compileAsUser, exportsOf } from '../support/compile.js';

const pages = ['README.md', ...readdirSync('docs').map((name) => `docs/${name}`)];
const read = (path: string) => readFileSync(path, 'utf8');
const blocks = (page: string, language: string) =>
  [...read(page).matchAll(new RegExp(`^\`\`\`${language}\\n(.*?)^\`\`\`$`, 'gms'))].map(([, code]) => code);

it('compiles every example', () => {
  const context = resolve('test/fixtures/docs-context.ts');
  const known = exportsOf(compileAsUser([context]).program, context).map(({ name }) => name);
  const examples = new Map<string, string>();
  for (const page of pages) {
    blocks(page, 'ts').forEach((code, index) => {
      const declares = (name: string) =>
        new RegExp(`^(import .*\\b${name}\\b.* from|(export )?(class|const|function) ${name}\\b)`, 'm').test(
          code,
        );
      const missing = page === 'README.md' ? [] : known.filter((name) => !declares(name));
      const path = resolve(`test/fixtures/${basename(page)}.${index + 1}.ts`);
      examples.set(path, `import { ${missing.join()} } from './docs-context.js'; ${code}`);
    });
  }
  expect(examples.size).toBeGreaterThan(20);
  expect(compileAsUser([], examples).problems()).toBe('');
}, 120_000);

it('links only to pages and headings that exist', () => {
  const anchors = (page: string) =>
    [...read(page).matchAll(/^#+ (.*)/gm)].map(([, title]) =>
      title
        .toLowerCase()
        .replace(/[^\w -]/g, '')
        .replaceAll(' ', '-'),
    );
  const broken = pages.flatMap((page) =>
    [...read(page).matchAll(/\]\((?!https:)([^)#]*)#?([^)]*)\)/g)].flatMap(([link, path, anchor]) => {
      const target = path ? join(dirname(page), path) : page;
      return existsSync(target) && (!anchor || anchors(target).includes(anchor)) ? [] : `${page} ${link}`;
    }),
  );
  expect(broken).toEqual([]);
});

it('shows the OpenTelemetry recipe that is tested', () => {
  expect(blocks('docs/observing.md', 'ts')).toContain(read('test/fixtures/opentelemetry.ts'));
});

it("shows the sample's diagram", async () => {
  const [diagram] = blocks('README.md', 'mermaid');
  const quiet = jest.spyOn(console, 'log').mockImplementation(() => {});
  const dataDir = mkdtempSync(join(tmpdir(), 'shop-'));
  const app = await Test.createTestingModule({ imports: [ShopModule.storingJobsIn(dataDir)] }).compile();
  try {
    await app.init();
    expect(renderMermaid(app.get(ApplicationEventMulticaster).describeListeners())).toBe(diagram);
  } finally {
    await app.close();
    quiet.mockRestore();
    rmSync(dataDir, { recursive: true });
  }
}, 120_000);
