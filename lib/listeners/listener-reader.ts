import { types as is } from 'node:util';
import type { EventType, Interest } from '../events/event-type.js';
import { PayloadApplicationEvent } from '../events/payload-application-event.js';
import type { Publication } from '../events/publication.js';
import { aNumber, checkValue, isClass } from '../support/check-options.js';
import { logWarning } from '../support/log.js';
import { attempt } from '../support/promises.js';
import { chainOf, classOf, findProperty, hasMethod } from '../support/reflection.js';
import { type Declaration, inheritedMetadata, type OrderMark } from './listener-metadata.js';
import { checkListenerOptions, readInterest } from './listener-options.js';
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

const CLASS_METHOD = 'onApplicationEvent';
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
  const { methods, mark: ofClass } = inheritedMetadata(host.declaredBy ?? host.chain) ?? {};
  const listeners: Listener[] = [];
  methods?.forEach(({ declarations, mark }, key) => {
    // A mock need not have every method. Whether a Proxy has one shows only when it is called.
    if (host.declaredBy && !findProperty(host.chain, key) && !is.isProxy(host.owner)) return;
    for (const each of declarations) listeners.push(new MethodReader(host, key, each).read(mark, ofClass));
  });
  if (!hasMethod(host.chain, CLASS_METHOD)) return listeners;
  const { declarations = [], mark } = methods?.get(CLASS_METHOD) ?? {};
  if (declarations.length === 0)
    listeners.push(new MethodReader(host, CLASS_METHOD, SMART).read(mark, ofClass));
  return listeners;
}

/** Makes a listener of one declaration on one method. */
class MethodReader {
  private readonly type: EventType;
  private readonly place: string;

  constructor(
    private readonly host: ListenerHost,
    private readonly key: string | symbol,
    private readonly declaration: Declaration,
  ) {
    this.type = classOf(host.declaredBy ?? host.chain) ?? Object;
    this.place = `${this.type.name}.${String(key)}`;
  }

  read(ofMethod?: OrderMark, ofClass?: OrderMark): Listener {
    const { key, declaration, place } = this;
    const { owner, resolve } = this.host;
    const { options } = declaration;
    this.checkMethod();
    checkListenerOptions(place, options);
    const { types, patterns } = this.interest();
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
      declaredIn: declaration === SMART ? undefined : this.type,
      parameterType: declaration.parameterType,
      types,
      patterns,
      supportsEventType: this.smartTest('supportsEventType'),
      supportsSourceType: this.smartTest('supportsSourceType'),
      order: options.order ?? this.order(ofMethod, ofClass),
      priority: Boolean(ofMethod?.priority || ofClass?.priority),
      options,
      invoke,
      plainInvoke: resolve ? undefined : invoke,
    };
    return listener;
  }

  private checkMethod(): void {
    const { host, key, declaration } = this;
    if (declaration.misplaced === 'static')
      throw this.mistake('a static method cannot listen, because it has no provider', 'Remove "static"');
    if (declaration === SMART && !hasMethod(host.chain, 'supportsEventType')) {
      const cure = 'Put @OnApplicationEvent(OrderPlaced) on the class, or give it supportsEventType(type)';
      throw this.mistake('cannot tell which event this class listens to', cure);
    }
    const property = findProperty(host.chain, key);
    refuseGenerator(this.place, property?.value);
    // A field that holds a function shows only on an instance.
    const mayBeField = key !== CLASS_METHOD && host.resolve !== undefined;
    const isCallable = property ? typeof property.value === 'function' || 'get' in property : mayBeField;
    if (declaration.misplaced || !(isCallable || is.isProxy(host.owner)))
      throw this.mistake('there is no such method to call', `Write ${String(key)}(event) as a method`);
  }

  private interest(): Interest {
    const { named, parameterType: type } = this.declaration;
    if (named) return readInterest(this.place, named.types);
    if (isClass(type) && type !== Object && type !== Function) return { types: [type as EventType] };
    const cause = 'cannot tell which event this method listens to, because its parameter is not a class';
    throw this.mistake(cause, 'Name the event: @OnApplicationEvent(OrderPlaced)');
  }

  private order(ofMethod?: OrderMark, ofClass?: OrderMark): number {
    const asked = ofMethod || !hasMethod(this.host.chain, 'getOrder') ? undefined : this.askForOrder();
    if (asked === undefined && !ofMethod && !ofClass) return LOWEST_PRECEDENCE;
    const order = asked ?? (ofMethod ?? ofClass)?.order;
    checkValue(this.place, asked === undefined ? '@Order' : 'getOrder()', order, aNumber);
    return order as number;
  }

  /** `getOrder(id)` is a shop's own business. A wrapper hides its parameter, and then only the answer tells. */
  private askForOrder(): unknown {
    const { chain, resolve } = this.host;
    const method = findProperty(chain, 'getOrder')!.value as () => void;
    if (method.length > 0) return undefined;
    const isDecorated = Reflect.hasMetadata('design:paramtypes', chain[0]!, 'getOrder');
    const mayBeWrapped = isDecorated || method.name !== 'getOrder';
    let answer: unknown;
    if (!resolve || !mayBeWrapped) {
      const ask = this.askerOf('getOrder', 'Give the listener an "order" option');
      attempt(() => {
        answer = ask();
        return answer;
      }).catch(() => {});
    }
    if (typeof answer === 'number' || (typeof answer === 'string' && !mayBeWrapped)) return answer;
    logWarning(
      `${this.place}: getOrder() of its provider gave no number, so it does not order this listener. ` +
        'If that is a business method, give the listener an "order" option, which spares it the call at start-up.',
    );
    return undefined;
  }

  private smartTest(name: string): Listener['supportsEventType'] {
    if (this.key !== CLASS_METHOD || !hasMethod(this.host.chain, name)) return undefined;
    return this.askerOf(name, "Use the decorator's types and options") as () => boolean;
  }

  private askerOf(name: string, cure: string): Methods[string] {
    const { owner, resolve } = this.host;
    if (!resolve) return (...args) => (owner as Methods)[name]!(...args);
    const cause = `${name}() needs an instance before any event, and a scoped provider has none`;
    throw this.mistake(cause, `${cure}, or make the provider a singleton`);
  }

  private mistake(cause: string, cure: string): TypeError {
    return new TypeError(`${this.place}: ${cause}. ${cure}.`);
  }
}
