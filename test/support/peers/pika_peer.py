"""Bare-text RPC, as RabbitMQ's tutorial teaches it: pika_peer.py <url> <queue> [texts to send]"""

import sys
import uuid

import pika

url, queue, *texts = sys.argv[1:]
connection = pika.BlockingConnection(pika.URLParameters(url))
channel = connection.channel()

if texts:
    inbox = channel.queue_declare("", exclusive=True).method.queue
    replies = channel.consume(inbox, auto_ack=True)
    for text in texts:
        sent = pika.BasicProperties(reply_to=inbox, correlation_id=str(uuid.uuid4()))
        channel.basic_publish("", queue, text, sent)
        _, got, body = next(replies)
        assert got.correlation_id == sent.correlation_id
        print(body.decode())
else:
    channel.queue_declare(queue, durable=True)
    print("started", flush=True)
    for delivery, request, body in channel.consume(queue):
        answer = str(2 ** int(body)) if body.isdigit() else body.decode().upper()
        channel.basic_publish("", request.reply_to, answer, pika.BasicProperties(correlation_id=request.correlation_id))
        channel.basic_ack(delivery.delivery_tag)
