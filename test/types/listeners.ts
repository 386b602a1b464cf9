// Compiled by types.spec.ts, never run. Each `@ts-expect-error` line must fail to compile.
import { applyDecorators } from '@nestjs/common';
import {
  ApplicationEvent,
  type ApplicationEventMulticaster,
  type ApplicationListener,
  EventsModule,
  Lifecycle,
  OnApplicationEvent,
  PayloadApplicationEvent,
} from 'nestjs-context-events';
import type { Observable } from 'rxjs';

abstract class OrderEvent extends ApplicationEvent {
  readonly orderId: string = '';
}
class Placed extends OrderEvent {
  readonly total: number = 0;
}
class Cancelled extends OrderEvent {
  readonly reason: string = '';
}

type Same<A, B> = (<T>() => T extends A ? 1 : 2) extends <T>() => T extends B ? 1 : 2 ? true : false;
declare function is<Expected>(): <Actual>(value: Actual, proof: Same<Actual, Expected>) => boolean;

export class Fits {
  @OnApplicationEvent(Placed) exact(_event: Placed) {}
  @OnApplicationEvent(Placed) wider(_event: OrderEvent) {}
  @OnApplicationEvent(Placed) none() {}
  @OnApplicationEvent(OrderEvent) private async hidden(_event: unknown) {}
  @OnApplicationEvent([Placed, Cancelled]) union(_event: Placed | Cancelled) {}
  @OnApplicationEvent([String, Number]) primitive(_event: string | number) {}
  @OnApplicationEvent(PayloadApplicationEvent) wrapped(_event: PayloadApplicationEvent<string>) {}
  @OnApplicationEvent() inferred(_event: Placed) {}
  @OnApplicationEvent({ order: 1 }) withOptions(_event: Placed) {}
  @OnApplicationEvent({ condition: (event: Placed) => event.total > 1 }) annotated(_event: Placed) {}
  @OnApplicationEvent(Placed, { condition: (event) => is<Placed>()(event, true) }) condition() {}
  @applyDecorators(OnApplicationEvent(Placed)) composed() {}
}

export class DoesNotFit {
  // @ts-expect-error another event
  @OnApplicationEvent(Placed) other(_event: Cancelled) {}
  // @ts-expect-error too narrow
  @OnApplicationEvent(OrderEvent) narrow(_event: Placed) {}
  // @ts-expect-error half of the union
  @OnApplicationEvent([Placed, Cancelled]) half(_event: Placed) {}
  // @ts-expect-error a second parameter that nothing fills
  @OnApplicationEvent(Placed) extra(_event: Placed, _more: string) {}
  // @ts-expect-error a condition for another event
  @OnApplicationEvent(Placed, { condition: (event: Cancelled) => !event.reason }) condition() {}
  // @ts-expect-error an unknown option
  @OnApplicationEvent(Placed, { priority: 1 }) option() {}
  // @ts-expect-error neither a class nor a name
  @OnApplicationEvent(42) numbered() {}
}

@OnApplicationEvent(Placed)
export class ClassFits implements ApplicationListener<Placed> {
  onApplicationEvent(_event: Placed) {}
}

// @ts-expect-error another event
@OnApplicationEvent(Placed)
export class ClassDoesNotFit {
  onApplicationEvent(_event: Cancelled) {}
}

// @ts-expect-error no method
@OnApplicationEvent(Placed)
export class ClassWithNoMethod {}

// @ts-expect-error no stop()
@Lifecycle()
export class HalfAComponent {
  start() {}
}

declare const multicaster: ApplicationEventMulticaster;
multicaster.on(Placed, (event) => is<Placed>()(event, true), {
  condition: (event) => is<Placed>()(event, true),
});
multicaster.on([Cancelled, String], (event) => is<Cancelled | string>()(event, true));
is<Observable<Placed>>()(multicaster.observe(Placed), true);
// @ts-expect-error another event
multicaster.on(Placed, (event: Cancelled) => event);

EventsModule.forRootAsync({ inject: [Fits], useFactory: (fits: Fits) => ({ listeners: [fits] }) });
