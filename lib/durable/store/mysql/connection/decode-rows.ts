const BOOLEAN_COLUMN = /^(is_.*|has_.*|gone|every_instance|job_is_gone)$/;
const JSON_COLUMN = /^(data|body|errors|content|fingerprints|listeners|broadcasts|worked|classes|starts)$/;

/** The column `foo_bar` becomes the field `fooBar`, and its name tells its type. */
export function decodeRows(rows: readonly Record<string, unknown>[]): object[] {
  const columns = Object.keys(rows[0] ?? {}).map((column) => ({
    column,
    field: column.replace(/_(.)/g, (_, letter: string) => letter.toUpperCase()),
    decode: decoderOf(column),
  }));
  return rows.map((row) => {
    const decoded: Record<string, unknown> = {};
    for (const { column, field, decode } of columns) decoded[field] = decode(row[column]);
    return decoded;
  });
}

function decoderOf(column: string): (value: unknown) => unknown {
  if (BOOLEAN_COLUMN.test(column)) return Boolean;
  const fromText = JSON_COLUMN.test(column) ? fromJson : String;
  return (value) => (Buffer.isBuffer(value) ? fromText(value.toString()) : value);
}

// A row that was damaged by hand must fail its own delivery, and not the others that are read with it.
function fromJson(text: string): unknown {
  try {
    return JSON.parse(text);
  } catch {
    return null;
  }
}
