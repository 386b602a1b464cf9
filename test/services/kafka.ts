import { type ChildProcessWithoutNullStreams, execFile, spawn } from 'node:child_process';
import { mkdtemp, rm } from 'node:fs/promises';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { createInterface } from 'node:readline';
import { fileURLToPath } from 'node:url';
import { promisify } from 'node:util';
import kafkaJs from 'kafkajs';

export const BROKER_IDS = [1, 2, 3];

export const bareClient = (brokers: string[]) =>
  new kafkaJs.Kafka({ brokers, logLevel: kafkaJs.logLevel.NOTHING });

/** Sends with the bare client. */
export async function produce(brokers: string[], record: kafkaJs.ProducerRecord) {
  const createPartitioner = kafkaJs.Partitioners.DefaultPartitioner;
  const producer = bareClient(brokers).producer({ createPartitioner });
  await producer.connect();
  await producer.send(record).finally(() => producer.disconnect());
}

/**
 * librdkafka's mock cluster. It needs a C compiler and Debian's librdkafka-dev. It elects nobody by itself, keeps 5 MB
 * of a partition, and takes five seconds over each rebalance.
 */
export class MockKafka {
  brokers: string[] = [];
  private folder = '';
  private process!: ChildProcessWithoutNullStreams;
  private answers!: AsyncIterator<string>;

  async create() {
    this.folder = await mkdtemp(join(tmpdir(), 'mock-kafka-'));
    const program = join(this.folder, 'cluster');
    const source = fileURLToPath(new URL('kafka-cluster.c', import.meta.url));
    await promisify(execFile)('cc', [source, '-o', program, '-lrdkafka']);
    this.process = spawn(program);
    this.process.stderr.resume();
    this.answers = createInterface(this.process.stdout)[Symbol.asyncIterator]();
    this.brokers = (await this.answers.next()).value.split(',');
  }

  async destroy() {
    this.process?.kill('SIGKILL');
    if (this.folder) await rm(this.folder, { recursive: true, force: true });
  }

  /** With one partition for each of the leaders. */
  async createTopic(topic: string, leaders: number[]) {
    await this.tell('topic', topic, leaders.length);
    await this.setLeaders(topic, leaders);
  }

  async setLeaders(topic: string, leaders: number[]) {
    await Promise.all(leaders.map((broker, partition) => this.tell('leader', topic, partition, broker)));
  }

  setCoordinator = (group: string, broker: number) => this.tell('coordinator', group, broker);
  stop = (broker: number) => this.tell('stop', broker);
  start = (broker: number) => this.tell('start', broker);
  /** Holds back each answer of a broker. */
  delay = (broker: number, ms: number) => this.tell('delay', broker, ms);
  /** Answers the next request of a kind with an error. Both are numbers of Kafka's protocol. */
  failNext = (request: number, error: number) => this.tell('fail', request, error);

  private async tell(...words: (string | number)[]) {
    this.process.stdin.write(`${words.join(' ')}\n`);
    const { value } = await this.answers.next();
    if (value !== 'NO_ERROR')
      throw new Error(`The mock cluster answered "${words.join(' ')}" with ${value}.`);
  }
}
