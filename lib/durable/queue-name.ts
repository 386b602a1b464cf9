// Each listener has a queue. pg-boss fixes a queue's policy for good, so events with keys have one of their own.

/** pg-boss puts the name into SQL and allows few characters, so any other becomes `/` and four hex digits. */
export function queueName(listenerId: string, keyed: boolean): string {
  const escaped = listenerId.replace(/[^\w.-]/g, (c) => `/${c.charCodeAt(0).toString(16).padStart(4, '0')}`);
  return `${keyed ? 'keyed' : 'plain'}/${escaped}`;
}

export function queueNames(listenerId: string): string[] {
  return [queueName(listenerId, false), queueName(listenerId, true)];
}

export function listenerIdOf(queue: string): string {
  const escaped = queue.slice(queue.indexOf('/') + 1);
  return escaped.replace(/\/([0-9a-f]{4})/g, (_, hex: string) => String.fromCharCode(parseInt(hex, 16)));
}
