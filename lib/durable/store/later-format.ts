/** Why a store that a later release has upgraded is not opened. */
export function laterFormatMessage(schema: string, found: number, known: number): string {
  return (
    `The schema ${schema} of durable events has stored format ${found}, and this release of nestjs-context-events ` +
    `knows only those up to ${known}. Nothing was changed. Run the release that upgraded the store, or a later one.`
  );
}
