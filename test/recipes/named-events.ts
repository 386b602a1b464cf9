import { type ListenerDecorator, OnApplicationEvent } from 'nestjs-context-events';

interface Payloads {
  'order.placed': { orderId: string };
  'order.paid': { orderId: string; total: number };
  'user.joined': { email: string };
}
type Name = keyof Payloads;
type Matching<Pattern> = Pattern extends `${infer Start}*`
  ? Extract<Name, `${Start}${string}`>
  : Pattern & Name;

export class Named<N extends Name = Name> {
  constructor(
    readonly name: N,
    readonly payload: Payloads[N],
  ) {}
}

export function OnNamed<Pattern extends Name | `${string}*`>(pattern: Pattern) {
  const condition = ({ name }: Named) =>
    pattern.endsWith('*') ? name.startsWith(pattern.slice(0, -1)) : name === pattern;
  return OnApplicationEvent(Named, { condition }) as ListenerDecorator<Named<Matching<Pattern>>>;
}
