import type { CustomTypesConfig, types } from 'pg';

type Parse = (text: string) => unknown;

interface ArrayParser {
  create(text: string, parseItem: Parse): { parse(): unknown[] };
}

const asText: Parse = (text) => text;

/** How the store's connections read columns. pg's own parsers are global, and an app may have replaced any of them. */
export function ownTypeParsers(library: typeof types): CustomTypesConfig {
  const { builtins } = library;
  const arrays = library.arrayParser as unknown as ArrayParser;
  const arrayOf = (parseItem: Parse): Parse => {
    return (text) => arrays.create(text, parseItem).parse();
  };
  const parsers = new Map<number, Parse>([
    [builtins.BOOL, (text) => text === 't'],
    [builtins.INT2, Number],
    [builtins.INT4, Number],
    [builtins.OID, Number],
    [builtins.FLOAT4, Number],
    [builtins.FLOAT8, Number],
    [builtins.JSON, JSON.parse],
    [builtins.JSONB, JSON.parse],
    [builtins.TIMESTAMPTZ, (text) => new Date(text)],
    [1007 /* int4[] */, arrayOf(Number)],
    [1009 /* text[] */, arrayOf(asText)],
    [2951 /* uuid[] */, arrayOf(asText)],
  ]);
  return { getTypeParser: (oid: number) => parsers.get(oid) ?? asText };
}
