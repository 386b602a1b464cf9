// By these, a role that could use the store before a migration can use all of it afterwards.

/** The role of the row `a` of `aclexplode`, as GRANT takes it. */
export const GRANTEE = `CASE a.grantee WHEN 0 THEN 'PUBLIC' ELSE a.grantee::regrole::text END`;

/** PL/pgSQL for a step that has added `tables`. */
export function grantNewTablesSql(schema: string, tables: readonly string[]): string {
  return `-- Whoever may use the deliveries may use the new tables too.
DECLARE v record;
BEGIN
  FOR v IN
    SELECT a.privilege_type, ${GRANTEE} AS role
    FROM pg_class c, aclexplode(coalesce(c.relacl, acldefault('r', c.relowner))) a
    WHERE c.oid = '${schema}.durable_delivery'::regclass AND pg_get_userbyid(a.grantee) <> current_user
  LOOP
    EXECUTE format('GRANT %s ON ${tables.map((table) => `${schema}.${table}`).join(', ')} TO %s', v.privilege_type, v.role);
  END LOOP;
END;`;
}

/** SQL for an array of the roles that may execute a function. */
export function callersOf(schema: string, name: string): string {
  return `ARRAY(SELECT DISTINCT ${GRANTEE} FROM pg_proc p, aclexplode(coalesce(p.proacl, acldefault('f', p.proowner))) a
    WHERE p.proname = '${name}' AND p.pronamespace = to_regnamespace('${schema}'))`;
}

/** PL/pgSQL that lets `v_callers` execute the functions with these names. */
export function grantFunctionsSql(schema: string, names: readonly string[]): string {
  return `IF v_callers <> '{}' THEN
  EXECUTE (SELECT format('GRANT EXECUTE ON ROUTINE %s TO %s', string_agg(oid::regprocedure::text, ', '), array_to_string(v_callers, ', '))
    FROM ${functionsNamed(schema, names)});
END IF;`;
}

/** A FROM item with its condition. By name, since the catalog has no index on a function's schema. */
export function functionsNamed(schema: string, names: readonly string[]): string {
  return `pg_proc WHERE proname = ANY('{${names.join()}}') AND pronamespace = '${schema}'::regnamespace`;
}
