import { FORMAT_4_TABLES } from './format-4.js';
import { FORMAT_5_TABLES } from './format-5.js';
import { DROPPED_BY_FORMAT_6, FORMAT_6_TABLES } from './format-6.js';

/** The tables of today's format. */
export const TABLES = [...FORMAT_4_TABLES, ...FORMAT_5_TABLES, ...FORMAT_6_TABLES].filter(
  (table) => !DROPPED_BY_FORMAT_6.includes(table),
);
