import { expect, it } from '@jest/globals';
import { EventEmitter2 } from '@nestjs/event-emitter';
import fc from 'fast-check';
import { NamedEvent, SimpleApplicationEventMulticaster } from 'nestjs-context-events';
import { patternsOverlap } from '../../lib/events/pattern-set.js';

const SEEDED = { seed: 17, numRuns: 400 };
const WORDS = ['a', 'b', 'c', 'd', ''];
const joined = (segments: fc.Arbitrary<string[]>) => segments.map((each) => each.join('.')).filter(Boolean);
const segmentsOf = (...choices: string[]) => fc.array(fc.constantFrom(...choices), { maxLength: 4 });
const some = <T>(item: fc.Arbitrary<T>) => fc.uniqueArray(item, { minLength: 1, maxLength: 12 });
const anyName = joined(segmentsOf(...WORDS));

/** For each name, the patterns that hear it. */
async function ours(patterns: string[], names: string[], removed: string[] = []) {
  const multicaster = new SimpleApplicationEventMulticaster();
  const removers = removed.map((pattern) => multicaster.on(pattern, (heard: string[]) => heard.push('gone')));
  for (const pattern of patterns) multicaster.on(pattern, (heard: string[]) => heard.push(pattern));
  for (const remove of removers) remove();
  const heard = names.map((): string[] => []);
  for (const [n, name] of names.entries()) await multicaster.multicastEvent(new NamedEvent(name, heard[n]));
  return heard;
}

function theirs(patterns: string[], names: string[]) {
  const emitter = new EventEmitter2({ wildcard: true });
  for (const pattern of patterns) emitter.on(pattern, (heard: Set<string>) => heard.add(pattern));
  return names.map((name) => {
    const heard = new Set<string>();
    emitter.emit(name, heard);
    return patterns.filter((pattern) => heard.has(pattern));
  });
}

const agreeOn = (pattern: fc.Arbitrary<string>, name: fc.Arbitrary<string>) =>
  fc.assert(
    fc.asyncProperty(some(pattern), some(name), async (patterns, names) => {
      expect(await ours(patterns, names)).toEqual(theirs(patterns, names));
    }),
    SEEDED,
  );

// EventEmitter2 lets the * of *.** stand for nothing.
it('matches * anywhere and ** at the end as EventEmitter2 does', () => {
  const ending = fc.constantFrom<string[]>([], ['**']);
  const pattern = fc.tuple(segmentsOf(...WORDS, '*', '*'), ending).map((parts) => parts.flat());
  return agreeOn(
    joined(pattern).filter((each) => !each.endsWith('*.**')),
    anyName,
  );
});

// Where the segment after the ** comes twice in a name, or is a *, EventEmitter2 misses some matches.
it('matches ** before a word as EventEmitter2 does', () => {
  const word = fc.constantFrom('a', 'b', 'c', 'd');
  const pattern = fc.tuple(segmentsOf('a', 'b', '*'), word).map(([start, end]) => [...start, '**', end]);
  return agreeOn(joined(pattern), joined(fc.uniqueArray(word)));
});

it('takes * for one segment and ** for any number, in every pattern and after removals', () => {
  const pattern = joined(segmentsOf(...WORDS, '*', '**', '**'));
  const expressions = { '*': '\\.[^.]*', '**': '(\\.[^.]*)*' };
  const matches = (pattern: string, name: string) =>
    new RegExp(
      `^${pattern
        .split('.')
        .map((each) => expressions[each] ?? `\\.${each}`)
        .join('')}$`,
    ).test(`.${name}`);
  return fc.assert(
    fc.asyncProperty(some(pattern), some(anyName), some(pattern), async (patterns, names, removed) => {
      const expected = names.map((name) => patterns.filter((each) => matches(each, name)));
      expect(await ours(patterns, names, removed)).toEqual(expected);
    }),
    SEEDED,
  );
});

it('matches a long name against many ** without backtracking', async () => {
  const pattern = `${'**.a.'.repeat(40)}b`;
  expect(await ours([pattern], ['a.'.repeat(120) + 'c', 'a.'.repeat(120) + 'b'])).toEqual([[], [pattern]]);
});

it('takes the names of built-in members as any other', async () => {
  const names = ['__proto__', 'constructor.name', '_listeners'];
  expect(await ours(names, [...names, 'toString'])).toEqual([...names.map((name) => [name]), []]);
});

it('finds two patterns to overlap exactly if some name is heard by both', () => {
  const pattern = joined(fc.array(fc.constantFrom('a', 'b', '*', '**'), { maxLength: 3 }));
  const namesOf = (length: number): string[] =>
    length === 1 ? ['a', 'b'] : namesOf(length - 1).flatMap((name) => [`${name}.a`, `${name}.b`]);
  const names = [1, 2, 3, 4].flatMap(namesOf);
  return fc.assert(
    fc.asyncProperty(pattern, pattern, async (first, second) => {
      const heard = await ours([first, second], names);
      expect(patternsOverlap(first, second)).toBe(heard.some(({ length }) => length === 2));
    }),
    SEEDED,
  );
});
