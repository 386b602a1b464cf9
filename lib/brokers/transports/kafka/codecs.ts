import type * as KafkaJs from 'kafkajs';
import { describeError } from '../../../support/log.js';

type Decompress = (packed: Buffer) => Promise<Uint8Array>;

/** Java's producers write this, two versions, and then blocks that each begin with their length. Others write one block. */
const XERIAL_MAGIC = Buffer.from('\x82SNAPPY\0', 'latin1');
const XERIAL_HEADER_BYTES = 16;
const LENGTH_BYTES = 4;
const LZ4_FLAGS_AT = 4;
const LZ4_BLOCK_CHECKSUMS = 0x10;

const DECOMPRESSORS = [
  ['Snappy', decompressSnappy],
  ['LZ4', decompressLz4],
  ['ZSTD', decompressZstd],
] as const;

/** Lets kafkajs read every codec of Kafka's. It has one table for the process, in which the app's own codecs stay. */
export function addCodecs({
  CompressionCodecs: codecs,
  CompressionTypes: types,
}: Pick<typeof KafkaJs, 'CompressionCodecs' | 'CompressionTypes'>): void {
  for (const [name, decompress] of DECOMPRESSORS) {
    try {
      codecs[types[name]]();
    } catch (notImplemented) {
      const codec = {
        compress: (): never => {
          throw notImplemented;
        },
        decompress: (packed: Buffer) => unpack(name, decompress, packed),
      };
      codecs[types[name]] = () => codec;
    }
  }
}

async function unpack(name: string, decompress: Decompress, packed: Buffer): Promise<Buffer> {
  try {
    const { buffer, byteOffset, byteLength } = await decompress(packed);
    return Buffer.from(buffer, byteOffset, byteLength);
  } catch (cause) {
    const reason = describeError(cause).message;
    const cure = "Mend its producer, and move the group's offset past the batch";
    throw new Error(`A batch of messages cannot be read as ${name} (${reason}). ${cure}.`, { cause });
  }
}

async function decompressSnappy(packed: Buffer): Promise<Uint8Array> {
  const { default: snappy } = await import('snappyjs');
  if (!packed.subarray(0, XERIAL_MAGIC.length).equals(XERIAL_MAGIC)) return snappy.uncompress(packed);
  const blocks: Buffer[] = [];
  let rest = packed.subarray(XERIAL_HEADER_BYTES);
  while (rest.length > 0) {
    const end = LENGTH_BYTES + rest.readUInt32BE();
    blocks.push(snappy.uncompress(rest.subarray(LENGTH_BYTES, end)));
    rest = rest.subarray(end);
  }
  return Buffer.concat(blocks);
}

async function decompressLz4(packed: Buffer): Promise<Uint8Array> {
  const { default: lz4 } = await import('lz4js');
  // lz4js would take them for data.
  if (packed.readUInt8(LZ4_FLAGS_AT) & LZ4_BLOCK_CHECKSUMS) throw new Error('it has block checksums');
  return lz4.decompress(packed);
}

async function decompressZstd(packed: Buffer): Promise<Uint8Array> {
  const { decompress } = await import('fzstd');
  return decompress(packed);
}
