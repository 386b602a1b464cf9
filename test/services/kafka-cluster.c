// librdkafka's mock cluster of three brokers, which listen on loopback. It prints their addresses, then answers each
// line of its input with one line, and ends with the input.
#include <librdkafka/rdkafka.h>
#include <librdkafka/rdkafka_mock.h>
#include <stdio.h>

#define BROKERS 3

static rd_kafka_resp_err_t obey(rd_kafka_mock_cluster_t *cluster, const char *line) {
  char name[256];
  int broker, number, request;
  if (sscanf(line, "topic %255s %d", name, &number) == 2)
    return rd_kafka_mock_topic_create(cluster, name, number, BROKERS);
  if (sscanf(line, "leader %255s %d %d", name, &number, &broker) == 3)
    return rd_kafka_mock_partition_set_leader(cluster, name, number, broker);
  if (sscanf(line, "coordinator %255s %d", name, &broker) == 2)
    return rd_kafka_mock_coordinator_set(cluster, "group", name, broker);
  if (sscanf(line, "stop %d", &broker) == 1) return rd_kafka_mock_broker_set_down(cluster, broker);
  if (sscanf(line, "start %d", &broker) == 1) return rd_kafka_mock_broker_set_up(cluster, broker);
  if (sscanf(line, "delay %d %d", &broker, &number) == 2)
    return rd_kafka_mock_broker_set_rtt(cluster, broker, number);
  if (sscanf(line, "fail %d %d", &request, &number) == 2) {
    rd_kafka_mock_push_request_errors(cluster, request, 1, number);
    return RD_KAFKA_RESP_ERR_NO_ERROR;
  }
  return RD_KAFKA_RESP_ERR__INVALID_ARG;
}

int main(void) {
  char line[512];
  // The cluster belongs to a client, which is given no address and connects to nothing.
  rd_kafka_t *owner = rd_kafka_new(RD_KAFKA_PRODUCER, NULL, line, sizeof line);
  rd_kafka_mock_cluster_t *cluster = rd_kafka_mock_cluster_new(owner, BROKERS);
  setvbuf(stdout, NULL, _IOLBF, 0);
  puts(rd_kafka_mock_cluster_bootstraps(cluster));
  while (fgets(line, sizeof line, stdin)) puts(rd_kafka_err2name(obey(cluster, line)));
  return 0;
}
