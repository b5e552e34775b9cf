"""A grpcio server that prints its port, and runs until its standard input ends.

With the argument `health` it serves grpc.health.v1, and each line of input, such as
`shop.Cart=NOT_SERVING`, sets the status of one service.
"""

import sys
from concurrent.futures import ThreadPoolExecutor

import grpc
from grpc_health.v1 import health, health_pb2, health_pb2_grpc


def main() -> None:
    server = grpc.server(ThreadPoolExecutor(max_workers=2))
    statuses = health.HealthServicer()
    if sys.argv[1:] == ["health"]:
        health_pb2_grpc.add_HealthServicer_to_server(statuses, server)
    port = server.add_insecure_port("127.0.0.1:0")
    server.start()
    print(port, flush=True)
    for line in sys.stdin:
        service, status = line.strip().split("=")
        statuses.set(service, health_pb2.HealthCheckResponse.ServingStatus.Value(status))
    server.stop(0)


if __name__ == "__main__":
    main()
