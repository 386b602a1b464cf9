import { type OrderMark, ownClassMetadata, ownMethodMetadata, prototypeBehind } from './listener-metadata.js';

/** The order that runs first. The value is Spring's. */
export const HIGHEST_PRECEDENCE = -2_147_483_648;

/** The order that runs last, and the default. The value is Spring's. */
export const LOWEST_PRECEDENCE = 2_147_483_647;

/**
 * Orders a listener method, or all those of a class that have no order of their own. Lower runs first.
 *
 * @example
 * ```ts
 * @Order(1) @OnApplicationEvent(OrderPlaced)
 * reserve(event: OrderPlaced) {}
 * ```
 */
export function Order(order: number): ClassDecorator & MethodDecorator {
  return marking({ order, priority: false });
}

/**
 * Like `@Order`, but the listener runs before all that lack this decorator, whatever their numbers.
 *
 * @example
 * ```ts
 * @PriorityOrder(0) @OnApplicationEvent(OrderPlaced)
 * authorise(event: OrderPlaced) {}
 * ```
 */
export function PriorityOrder(order: number): ClassDecorator & MethodDecorator {
  return marking({ order, priority: true });
}

function marking(mark: OrderMark): ClassDecorator & MethodDecorator {
  return (target: object, key?: string | symbol): void => {
    const prototype = prototypeBehind(target);
    (key === undefined ? ownClassMetadata(prototype) : ownMethodMetadata(prototype, key)).mark = mark;
  };
}
