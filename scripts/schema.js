// Writes gateway.schema.json from the schema that the gateway checks its config with.
import { writeFileSync } from 'node:fs';
import { configJsonSchema } from '../dist/gateway/config/schema.js';

writeFileSync('gateway.schema.json', JSON.stringify(configJsonSchema(), null, 2));
