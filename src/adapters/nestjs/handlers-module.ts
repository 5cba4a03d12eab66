import * as common from '@nestjs/common';
import { Inject, Module, type OnApplicationBootstrap, type OnModuleDestroy } from '@nestjs/common';
import { ApplicationConfig, DiscoveryModule, DiscoveryService, ModulesContainer } from '@nestjs/core';
import type { InstanceWrapper } from '@nestjs/core/injector/instance-wrapper.js';
import { messageOf, toLogger } from '../../base/log.js';
import type { Target } from '../../wire/target.js';
import { BY_NAME, type ByName } from './connections.js';
import { Enhancers } from './enhancers.js';
import { type Binding, bindingsOf } from './handle.js';
import { methodHandler } from './method-handler.js';

/** Nest does not export its version, but `IntrinsicException` was added in Nest 11. */
const IS_BEFORE_NEST_11 = !('IntrinsicException' in common);

/** Finds the app's `@Handle` methods and runs the workers. It is a separate module so that its hooks can be ordered. */
export class HandlersModule implements OnApplicationBootstrap, OnModuleDestroy {
  constructor(
    private readonly byName: ByName,
    private readonly discovery: DiscoveryService,
    private readonly config: ApplicationConfig,
    modules: ModulesContainer,
  ) {
    // Nest starts modules in order of decreasing `distance` from the root, and destroys them in reverse. At -1, this
    // module starts after every provider is ready, and drains before any provider is destroyed.
    for (const each of modules.values()) if (each.metatype === HandlersModule) each.distance = -1;
  }

  async onApplicationBootstrap(): Promise<void> {
    const all = [...this.byName.values()];
    try {
      await this.addHandlers();
      // A worker without handlers opens no connection.
      const working = all.filter((each) => each.hasHandlers);
      if (IS_BEFORE_NEST_11 && working[0]) {
        toLogger(working[0].logger).warn(
          {},
          'Before version 11, Nest destroys providers at shutdown while handlers still run. Upgrade Nest, or await app.get(WORKER).close() before app.close().',
        );
      }
      await Promise.all(working.map((each) => each.worker().start()));
    } catch (error) {
      // Nest runs no shutdown hook after a failed start, and an open connection would keep the process alive.
      await Promise.all(all.map((each) => each.close()));
      throw error;
    }
  }

  async onModuleDestroy(): Promise<void> {
    await Promise.all([...this.byName.values()].map((each) => each.drainWorker()));
  }

  private async addHandlers(): Promise<void> {
    // An alias or a factory may expose an instance again. Class providers go first, since they carry the enhancers.
    const wrappers = [...this.discovery.getProviders(), ...this.discovery.getControllers()];
    wrappers.sort((a, b) => Number(!!a.isNotMetatype) - Number(!!b.isNotMetatype));
    const seen = new Set<object>();
    for (const wrapper of wrappers) {
      const instance: unknown = wrapper.instance ?? wrapper.metatype?.prototype;
      if (typeof instance !== 'object' || instance === null || wrapper.isAlias || seen.has(instance)) continue;
      seen.add(instance);
      for (const [name, bindings] of bindingsOf(instance)) {
        const owner = `@Handle on ${instance.constructor.name}.${String(name)}`;
        try {
          for (const binding of bindings) await this.addHandler(owner, wrapper, name, binding);
        } catch (cause) {
          throw new TypeError(`${owner}: ${messageOf(cause).replace(/^handle: /, '')}`, { cause });
        }
      }
    }
  }

  private async addHandler(
    owner: string,
    wrapper: InstanceWrapper,
    name: string | symbol,
    binding: Binding,
  ): Promise<void> {
    if (wrapper.isTransient)
      throw new Error('the class is transient; a handler needs the default or the request scope');
    const { connection, ...options } = binding.options;
    const connections = this.byName.get(connection);
    if (!connections) {
      throw new Error(
        `no forRoot or forRootAsync has ${connection ? `the connection "${connection}"` : 'a connection without a name'}`,
      );
    }
    const enhancers = new Enhancers(wrapper, name, this.config, connections.inheritAppConfig);
    const logger = toLogger(connections.logger);
    if (enhancers.skippedKinds.length > 0 && connections.inheritAppConfig === undefined) {
      logger.warn(
        {},
        `${owner} runs without the app's ${enhancers.skippedKinds.join(' and ')}. Set inheritAppConfig to true to run them, or to false to keep this.`,
      );
    }
    connections.worker().handle(binding.target as Target, await methodHandler(enhancers, logger), options);
  }
}

Module({
  imports: [DiscoveryModule],
  providers: [{ provide: BY_NAME, useFactory: (): ByName => new Map() }],
  exports: [BY_NAME],
})(HandlersModule);
for (const [index, token] of [BY_NAME, DiscoveryService, ApplicationConfig, ModulesContainer].entries()) {
  Inject(token)(HandlersModule, undefined, index);
}
