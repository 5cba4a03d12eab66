import { writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect, onTestFinished, test, vi } from 'vitest';
import { credentialsFromFile } from '../../../src/gateway/password-file.js';
import { folderWith } from '../../support/gateway.js';

const url = ['amqp://j%C3%B6rg@127.0.0.1'];
const fileWith = (content) => join(folderWith({ password: content }), 'password');

test.each([' pä ss', ' pä ss\n', '\ufeff pä ss\r\n', Buffer.from('\ufeff pä ss\r\n', 'utf16le')])(
  'a password is read without its byte order mark and line end: %j',
  async (content) => {
    expect(await credentialsFromFile(fileWith(content), url)()).toMatchObject({ username: 'jörg', password: ' pä ss' });
  },
);

test('the user comes from AMQP_URL by default, and must be the same in all URLs', async () => {
  vi.stubEnv('AMQP_URL', 'amqp://ada@127.0.0.1');
  onTestFinished(() => vi.unstubAllEnvs());
  expect((await credentialsFromFile(fileWith('p'))()).username).toBe('ada');
  expect(() => credentialsFromFile('file', [...url, 'amqp://ada@127.0.0.1'])).toThrow('same user');
});

test('a file that is empty or missing is named, and is used once it is filled', async () => {
  const path = fileWith('\n');
  const credentials = credentialsFromFile(path, url);
  await expect(credentials()).rejects.toThrow('is empty');
  await expect(credentialsFromFile(`${path}2`, url)()).rejects.toThrow('cannot be read (ENOENT)');
  writeFileSync(path, 'new');
  expect((await credentials()).password).toBe('new');
});
