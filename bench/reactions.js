// npm run bench:reactions -- [name]…: how the defaults react to trouble. Each scenario is a file in bench/reactions/.
import { readdirSync } from 'node:fs';
import { startRabbit } from '../test/support/rabbitmq.js';

const all = readdirSync(new URL('reactions', import.meta.url)).map((file) => file.replace(/\.js$/, ''));
const names = process.argv.length > 2 ? process.argv.slice(2) : all;
if (!names.every((name) => all.includes(name))) {
  console.error(`The scenarios are: ${all.join(', ')}`);
  process.exit(2);
}

const broker = await startRabbit();
try {
  for (const name of names) {
    const { default: measure } = await import(`./reactions/${name}.js`);
    console.log(`${name}:`);
    await measure(broker.url, (line) => console.log(`  ${line}`));
  }
} finally {
  await broker.stop();
}
