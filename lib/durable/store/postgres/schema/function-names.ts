import { functionsSql } from './functions.js';

/** Of all the store's functions and procedures. */
export const FUNCTION_NAMES = Array.from(
  functionsSql('store').matchAll(/CREATE OR REPLACE (?:FUNCTION|PROCEDURE) store\.(\w+)/g),
  ([, name]) => name!,
);
