import { entryFunction } from './define-function.js';

/** Shared out among the steps of a message. Each gets one delivery, however large, until four times this is passed. */
const BYTES_AT_ONCE = 8_000_000;

const STEPS = [
  'apply',
  'due',
  'guard',
  'rows',
  'data',
  'incoming',
  'held',
  'keys',
  'active',
  'poll',
  'head_costs',
] as const;

export type StepName = `durable_step_${(typeof STEPS)[number]}`;

/** The function behind step-batcher.ts. Each step has a subtransaction, so that its trouble is its own. */
export function stepsFunction(schema: string): string {
  const calls = STEPS.map(
    (name) => `WHEN 'durable_step_${name}' THEN ${schema}.durable_step_${name}(v_step, v_share)`,
  );
  return entryFunction(
    `${schema}.durable_steps(p_message jsonb) RETURNS text`,
    `
DECLARE
  v_steps jsonb := p_message->'steps';
  v_share int := ${BYTES_AT_ONCE} / jsonb_array_length(v_steps);
  v_bytes bigint := 0;
  v_answers text[] := '{}';
  v_answer text;
  v_step jsonb;
BEGIN
  IF p_message->'mayBeLost' = 'true' THEN
    PERFORM set_config('synchronous_commit', 'off', true);
  END IF;
  FOR v_index IN 0..jsonb_array_length(v_steps) - 1 LOOP
    v_step := v_steps->v_index;
    BEGIN
      v_answer := CASE v_step->>'step'
        ${calls.join('\n        ')}
      END;
      v_answers := v_answers || ('{"result":' || v_answer || '}');
      v_bytes := v_bytes + octet_length(v_answer);
      IF v_bytes > ${4 * BYTES_AT_ONCE} THEN
        v_share := 0;
      END IF;
    EXCEPTION WHEN OTHERS THEN
      v_answers := v_answers || json_build_object('error', json_build_object('code', SQLSTATE, 'message', SQLERRM))::text;
      PERFORM set_config('lock_timeout', '1ms', true);
    END;
  END LOOP;
  RETURN '[' || array_to_string(v_answers, ',') || ']';
END`,
  );
}
