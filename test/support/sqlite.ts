import initSqlJs from 'sql.js';

// SQLite itself, compiled to WebAssembly, behind the faces of the native drivers, which would need a build for each Node.

export async function openSqlite() {
  const database = new (await initSqlJs()).Database();
  const all = (text: string, values: any = []): any[] => {
    const statement = database.prepare(text, values);
    try {
      const rows: unknown[] = [];
      while (statement.step()) rows.push(statement.getAsObject());
      return rows;
    } finally {
      statement.free();
    }
  };
  return { database, all };
}

type All = Awaited<ReturnType<typeof openSqlite>>['all'];

/** As `better-sqlite3` has it. */
export function synchronousFace(all: All) {
  return {
    prepare: (text: string) => ({
      reader: /^\s*select/i.test(text),
      all: (values) => all(text, values),
      run: (values) => ({ changes: all(text, values).length, lastInsertRowid: 0 }),
    }),
    close() {},
  };
}

/** As `sqlite3` has it. */
export function callbackFace(all: All) {
  class Database {
    constructor(_file, _mode, opened) {
      setImmediate(() => opened(null));
    }
    serialize = (task) => task();
    close = (closed) => closed?.(null);
    all = (text: string, ...rest) => {
      const callback = rest.findLast((each) => typeof each === 'function') ?? (() => {});
      setImmediate(() => {
        let rows;
        try {
          rows = all(text, typeof rest[0] === 'object' ? rest[0] : []);
        } catch (error) {
          return callback.call({}, error);
        }
        callback.call({}, null, rows);
      });
    };
    run = this.all;
  }
  return { Database, OPEN_READWRITE: 2, OPEN_CREATE: 4 };
}
