"""Calls with py-amqp, and prints each reply's headers as JSON: py_amqp_caller.py <host:port> <queue> [bodies]"""

import json
import sys

import amqp

host, queue, *bodies = sys.argv[1:]
with amqp.Connection(host) as connection:
    channel = connection.channel()
    inbox = channel.queue_declare(exclusive=True).queue
    replies = []
    channel.basic_consume(inbox, callback=replies.append, no_ack=True)
    for body in bodies:
        channel.basic_publish(amqp.Message(body, reply_to=inbox, correlation_id="1"), routing_key=queue)
        while not replies:
            connection.drain_events(timeout=15)
        print(json.dumps(replies.pop().headers))
