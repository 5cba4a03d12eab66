// Compile this with experimentalDecorators, as every Nest app is.
import { Controller, Get, Injectable, Module, NotFoundException, Param } from '@nestjs/common';
import { NestFactory } from '@nestjs/core';
import type { Bridge } from 'stashbridge';
import { Handle, InjectBridge, StashbridgeModule } from 'stashbridge/nestjs';

@Injectable()
class UsersService {
  @Handle('users.get')
  get({ id }: { id: string }) {
    if (id === '0') throw new NotFoundException('No such user');
    return { id, name: 'Ada' };
  }
}

@Controller('users')
class UsersController {
  constructor(@InjectBridge() private readonly bridge: Bridge) {}

  @Get(':id')
  get(@Param('id') id: string) {
    return this.bridge.call('users.get', { id });
  }
}

@Module({
  imports: [StashbridgeModule.forRoot({ url: process.env.AMQP_URL || 'memory://' })],
  controllers: [UsersController],
  providers: [UsersService],
})
class AppModule {}

async function main() {
  const app = await NestFactory.create(AppModule, { logger: ['warn', 'error'] });
  app.enableShutdownHooks();
  await app.listen(process.env.PORT ?? 3000, '127.0.0.1');
  console.log(`${await app.getUrl()}/users/7`);
}

void main();
