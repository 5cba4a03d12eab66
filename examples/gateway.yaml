# yaml-language-server: $schema=../gateway.schema.json
# stashbridge serve --config examples/gateway.yaml, in front of examples/worker.js
url: ${AMQP_URL:-amqp://localhost}
listen: ${LISTEN:-127.0.0.1:3000}
admin: ${ADMIN:-127.0.0.1:9464}
store: ${STORE:-memory}
routes:
  - method: GET
    path: /users/:id
    target: users.get
    input: fields
    timeout: 2s
    idempotent: true
  - method: POST
    path: /users
    target: users.create
    input: fields
    schema:
      type: object
      required: [name]
      properties:
        name: { type: string, minLength: 1 }
  - method: POST
    path: /reports
    target: reports.build
    input: fields
    timeout: 10m
    async: true
    idempotency: true
