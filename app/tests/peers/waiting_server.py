"""A grpcio server with default options, whose calls wait. It prints its address.

`Hang` never answers. `Wait` answers once `Release` has been called.
"""

import threading
from concurrent.futures import ThreadPoolExecutor

import grpc

released = threading.Event()


def hang(message: bytes, context: grpc.ServicerContext) -> bytes:
    ended = threading.Event()
    if context.add_callback(ended.set):
        ended.wait()
    return message


def wait(message: bytes, _context: grpc.ServicerContext) -> bytes:
    released.wait()
    return message


def release(message: bytes, _context: grpc.ServicerContext) -> bytes:
    released.set()
    return message


def main() -> None:
    methods = {"Hang": hang, "Wait": wait, "Release": release}
    handlers = {
        name: grpc.unary_unary_rpc_method_handler(method) for name, method in methods.items()
    }
    server = grpc.server(ThreadPoolExecutor(16))
    server.add_generic_rpc_handlers([grpc.method_handlers_generic_handler("test", handlers)])
    port = server.add_insecure_port("127.0.0.1:0")
    server.start()
    print(f"127.0.0.1:{port}", flush=True)
    server.wait_for_termination()


if __name__ == "__main__":
    main()
