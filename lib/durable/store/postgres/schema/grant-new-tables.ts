/** PL/pgSQL for a step that has added `tables`. */
export function grantNewTablesSql(schema: string, tables: readonly string[]): string {
  return `-- Whoever may use the deliveries may use the new tables too.
DECLARE v record;
BEGIN
  FOR v IN
    SELECT a.privilege_type, CASE a.grantee WHEN 0 THEN 'PUBLIC' ELSE a.grantee::regrole::text END AS role
    FROM pg_class c, aclexplode(coalesce(c.relacl, acldefault('r', c.relowner))) a
    WHERE c.oid = '${schema}.durable_delivery'::regclass AND pg_get_userbyid(a.grantee) <> current_user
  LOOP
    EXECUTE format('GRANT %s ON ${tables.map((table) => `${schema}.${table}`).join(', ')} TO %s', v.privilege_type, v.role);
  END LOOP;
END;`;
}
