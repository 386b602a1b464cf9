export function heard(listener: string, event: object, note = ''): void {
  console.log(`${listener.padEnd(20)} heard ${event.constructor.name.padEnd(26)} ${note}`.trimEnd());
}
