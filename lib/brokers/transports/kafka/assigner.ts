import type * as KafkaJs from 'kafkajs';

type Protocol = typeof KafkaJs.AssignerProtocol;

/** That of kafkajs's own assigner, since the members of a group must have a name in common. */
const NAME = 'RoundRobinAssigner';
const VERSION = 0;
const COUNT_BYTES = 4;
const BY_TOPIC = Symbol('assignerByTopic');

interface Member {
  readonly memberId: string;
  readonly topics: readonly string[];
  /** How many partitions its topic has, or 0 if it does not say. */
  readonly partitionCount: number;
  readonly assignment: KafkaJs.Assignment;
}

/**
 * Deals the partitions of each topic to the members that read that topic. kafkajs's own assigner deals only the topic
 * of the group's leader, and to all members.
 *
 * Each member says how many partitions its topic has. So the leader needs no right to the other topics, and a topic
 * that grows changes what its members say, without which the broker would not rebalance for them.
 */
export function assignerByTopic(protocol: Protocol, ownTopic: string): KafkaJs.PartitionAssigner {
  return ({ cluster }) => {
    const countPartitions = (topic: string): number => cluster.findTopicPartitionMetadata(topic).length;
    return {
      [BY_TOPIC]: true,
      name: NAME,
      version: VERSION,
      protocol({ topics }) {
        const userData = Buffer.alloc(COUNT_BYTES);
        userData.writeUInt32BE(countPartitions(ownTopic));
        return {
          name: NAME,
          metadata: protocol.MemberMetadata.encode({ version: VERSION, topics, userData }),
        };
      },
      assign(group) {
        const members = group.members.map((member) => readMember(protocol, member));
        members.sort((one, other) => one.memberId.localeCompare(other.memberId));
        for (const topic of new Set(members.flatMap(({ topics }) => topics))) {
          const readers = members.filter(({ topics }) => topics.includes(topic));
          const count = Math.max(countPartitions(topic), ...readers.map((reader) => reader.partitionCount));
          const partitions = Array.from({ length: count }, (_, partition) => partition);
          for (const [seat, { assignment }] of readers.entries()) {
            const share = partitions.filter((partition) => partition % readers.length === seat);
            if (share.length > 0) assignment[topic] = share;
          }
        }
        return Promise.resolve(members.map((member) => writeAssignment(protocol, member)));
      },
    };
  };
}

export function isAssignerByTopic(assigner: KafkaJs.Assigner): boolean {
  return BY_TOPIC in assigner;
}

function readMember(protocol: Protocol, { memberId, memberMetadata }: KafkaJs.GroupMember): Member {
  const { topics, userData } = protocol.MemberMetadata.decode(memberMetadata)!;
  const partitionCount = userData?.length === COUNT_BYTES ? userData.readUInt32BE() : 0;
  return { memberId, topics, partitionCount, assignment: Object.create(null) as KafkaJs.Assignment };
}

function writeAssignment(
  protocol: Protocol,
  { memberId, assignment }: Member,
): KafkaJs.GroupMemberAssignment {
  const userData = Buffer.alloc(0);
  return {
    memberId,
    memberAssignment: protocol.MemberAssignment.encode({ version: VERSION, assignment, userData }),
  };
}
