import { types as is } from 'node:util';
import type { EventType } from '../events/event-type.js';
import { PayloadApplicationEvent } from '../events/payload-application-event.js';
import type { Publication } from '../events/publication.js';
import { aNumber, checkValue, isClass } from '../support/check-options.js';
import { logWarning } from '../support/log.js';
import { attempt } from '../support/promises.js';
import { chainOf, classOf, findProperty, hasMethod } from '../support/reflection.js';
import { type Declaration, inheritedMetadata, type OrderMark } from './listener-metadata.js';
import { checkEventTypes, checkListenerOptions } from './listener-options.js';
import { callTarget, type Invoke, type Listener, type Methods, refuseGenerator } from './listener.js';
import { LOWEST_PRECEDENCE } from './order-decorator.js';

/** An object that may have listeners. */
export interface ListenerHost {
  /** The instance or, where there is none yet, anything that stands for the provider. */
  readonly owner: object;
  /** The prototype chain of the instance, or of the class if `resolve` is given. */
  readonly chain: readonly object[];
  /** The chain whose decorators count, where that is another: the class that a mock stands in for. */
  readonly declaredBy?: readonly object[];
  /** Finds the instance of a scoped provider for one publish, unless there is none to call. */
  readonly resolve?: (publication: Publication, key: PropertyKey) => Promise<object | undefined>;
}

const SMART: Declaration = {
  named: { types: [Object, PayloadApplicationEvent] },
  parameterType: undefined,
  options: {},
};

/** The listeners of an object that was handed over as a listener, and so must have one. */
export function readListenerObject(place: string, owner: object): Listener[] {
  const listeners = readListeners({ owner, chain: chainOf(owner) });
  if (listeners.length > 0) return listeners;
  throw new TypeError(
    `${place}: this is not a listener. Pass an instance with @OnApplicationEvent on its class or on a method, ` +
      'or with onApplicationEvent() and supportsEventType(). For a function, use on(type, handler).',
  );
}

/** The listeners of one object, in source order. Throws for any that cannot work. */
export function readListeners(host: ListenerHost): Listener[] {
  const metadata = inheritedMetadata(host.declaredBy ?? host.chain);
  const listeners: Listener[] = [];
  metadata?.methods.forEach(({ declarations, mark }, key) => {
    // A mock need not have every method. Whether a Proxy has one shows only when it is called.
    if (host.declaredBy && !findProperty(host.chain, key) && !is.isProxy(host.owner)) return;
    for (const each of declarations) listeners.push(readListener(host, key, each, mark, metadata.mark));
  });
  if (hasMethod(host.chain, 'onApplicationEvent')) {
    const { declarations = [], mark } = metadata?.methods.get('onApplicationEvent') ?? {};
    if (declarations.length === 0)
      listeners.push(readListener(host, 'onApplicationEvent', SMART, mark, metadata?.mark));
  }
  return listeners;
}

function readListener(
  host: ListenerHost,
  key: string | symbol,
  declaration: Declaration,
  ofMethod: OrderMark | undefined,
  ofClass: OrderMark | undefined,
): Listener {
  const type = classOf(host.declaredBy ?? host.chain) ?? Object;
  const place = `${type.name}.${String(key)}`;
  const { options } = declaration;
  const property = findProperty(host.chain, key);
  checkMethod(place, host, key, property, declaration);
  checkListenerOptions(place, options);

  const { owner, resolve } = host;
  const invoke: Invoke = resolve
    ? async (event, publication) => {
        const instance = await resolve(publication, key);
        return instance && callTarget(listener, instance, event, publication);
      }
    : (event, publication) => callTarget(listener, owner, event, publication);
  const listener: Listener = {
    id: options.id ?? place,
    owner,
    slot: declaration,
    key,
    declaredIn: declaration === SMART ? undefined : type,
    types: typesOf(place, declaration),
    supportsEventType: smartTest(place, host, key, 'supportsEventType'),
    supportsSourceType: smartTest(place, host, key, 'supportsSourceType'),
    order: options.order ?? orderOf(place, host, ofMethod, ofClass),
    priority: Boolean(ofMethod?.priority || ofClass?.priority),
    options,
    invoke,
    plainInvoke: resolve ? undefined : invoke,
  };
  return listener;
}

function checkMethod(
  place: string,
  host: ListenerHost,
  key: PropertyKey,
  property: PropertyDescriptor | undefined,
  declaration: Declaration,
): void {
  if (declaration.misplaced === 'static') {
    throw new TypeError(
      `${place}: a static method cannot listen, because it has no provider. Remove "static".`,
    );
  }
  if (declaration === SMART && !hasMethod(host.chain, 'supportsEventType')) {
    throw new TypeError(
      `${place}: cannot tell which event this class listens to. ` +
        'Put @OnApplicationEvent(OrderPlaced) on the class, or give it supportsEventType(type).',
    );
  }
  refuseGenerator(place, property?.value);
  // A field that holds a function shows only on an instance.
  const unseen = !property && key !== 'onApplicationEvent' && host.resolve;
  const callable =
    typeof property?.value === 'function' ||
    (property && 'get' in property) ||
    unseen ||
    is.isProxy(host.owner);
  if (!callable || declaration.misplaced) {
    throw new TypeError(
      `${place}: there is no such method to call. Write ${String(key)}(event) as a method.`,
    );
  }
}

function typesOf(place: string, { named, parameterType }: Declaration): EventType[] {
  if (named) return checkEventTypes(place, named.types);
  if (isClass(parameterType) && parameterType !== Object && parameterType !== Function) {
    return [parameterType as EventType];
  }
  throw new TypeError(
    `${place}: cannot tell which event this method listens to, because its parameter is not a class. ` +
      'Name the event: @OnApplicationEvent(OrderPlaced).',
  );
}

function orderOf(place: string, host: ListenerHost, ofMethod?: OrderMark, ofClass?: OrderMark): number {
  const asked = ofMethod ? undefined : askForOrder(place, host);
  const order = asked ?? (ofMethod ?? ofClass)?.order;
  if (asked === undefined && !ofMethod && !ofClass) return LOWEST_PRECEDENCE;
  checkValue(place, asked === undefined ? '@Order' : 'getOrder()', order, aNumber);
  return order as number;
}

/** `getOrder(id)` is a shop's own business. A wrapper hides its parameter, and then only the answer tells. */
function askForOrder(place: string, host: ListenerHost): unknown {
  const method =
    hasMethod(host.chain, 'getOrder') && (findProperty(host.chain, 'getOrder')?.value as () => void);
  if (!method || method.length > 0) return undefined;
  const isDecorated = Reflect.hasMetadata('design:paramtypes', host.chain[0]!, 'getOrder');
  const mayBeWrapped = isDecorated || method.name !== 'getOrder';
  let answer: unknown;
  if (!host.resolve || !mayBeWrapped) {
    const ask = askerOf(place, host, 'getOrder', 'Give the listener an "order" option');
    attempt(() => {
      answer = ask();
      return answer;
    }).catch(() => {});
  }
  if (typeof answer === 'number' || (typeof answer === 'string' && !mayBeWrapped)) return answer;
  logWarning(
    `${place}: getOrder() of its provider gave no number, so it does not order this listener. ` +
      'If that is a business method, give the listener an "order" option, which spares it the call at start-up.',
  );
  return undefined;
}

function smartTest(
  place: string,
  host: ListenerHost,
  key: PropertyKey,
  name: string,
): Listener['supportsEventType'] {
  if (key !== 'onApplicationEvent' || !hasMethod(host.chain, name)) return undefined;
  return askerOf(place, host, name, "Use the decorator's types and options") as () => boolean;
}

function askerOf(place: string, host: ListenerHost, name: string, cure: string): Methods[string] {
  if (!host.resolve) return (...args) => (host.owner as Methods)[name]!(...args);
  throw new TypeError(
    `${place}: ${name}() needs an instance before any event, and a scoped provider has none. ` +
      `${cure}, or make the provider a singleton.`,
  );
}
