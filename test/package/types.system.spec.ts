import { resolve } from 'node:path';
import { expect, it } from '@jest/globals';
import ts from 'typescript';
import { compileAsUser } from '../support/compile.js';

it.each([true, false])(
  'accepts and refuses what test/types says, with strict %p',
  (strict) => {
    const files = ts.sys.readDirectory(resolve('test/types'), ['.ts']);
    expect(files).not.toEqual([]);
    expect(compileAsUser(files, undefined, strict).problems()).toBe('');
  },
  120_000,
);
