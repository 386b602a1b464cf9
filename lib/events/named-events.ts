/**
 * The payload of each name, for the compiler. Declaring it is optional: a name that it lacks has the payload `unknown`.
 *
 * @example
 * ```ts
 * declare module 'nestjs-context-events' {
 *   interface NamedEvents { 'order.placed': { id: string } }
 * }
 * ```
 */
// eslint-disable-next-line @typescript-eslint/no-empty-object-type -- apps fill it
export interface NamedEvents {}

export type PayloadOfName<Name extends string> = (NamedEvents & Record<string, unknown>)[Name];

/** The payloads of the declared names that a name or a pattern matches, or `Undeclared` if it matches none. */
export type PayloadOfPattern<Pattern extends string, Undeclared> = [DeclaredNames<Pattern>] extends [never]
  ? Undeclared
  : NamedEvents[Extract<DeclaredNames<Pattern>, keyof NamedEvents>];

type DeclaredNames<Pattern extends string> = Pattern extends `${string}*${string}`
  ? Matching<keyof NamedEvents, Segments<Pattern>>
  : Extract<Pattern, keyof NamedEvents>;

type Matching<Name, Pattern> = Name extends string
  ? true extends Matches<Pattern, Segments<Name>>
    ? Name
    : never
  : never;

type Segments<Text> = Text extends `${infer First}.${infer Rest}` ? [First, ...Segments<Rest>] : [Text];

type Matches<Pattern, Name> = Pattern extends ['**', ...infer PatternRest]
  ? Matches<PatternRest, Name> | (Name extends [unknown, ...infer Rest] ? Matches<Pattern, Rest> : false)
  : [Pattern, Name] extends [[infer Wanted, ...infer PatternRest], [infer First, ...infer Rest]]
    ? Wanted extends '*' | First
      ? Matches<PatternRest, Rest>
      : false
    : [Pattern, Name] extends [[], []]
      ? true
      : false;
