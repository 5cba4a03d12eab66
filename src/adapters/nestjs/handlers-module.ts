import { Inject, Module, type OnApplicationBootstrap, type OnModuleDestroy } from '@nestjs/common';
import { DiscoveryModule, DiscoveryService, ModulesContainer } from '@nestjs/core';
import { messageOf } from '../../base/log.js';
import type { Target } from '../../wire/target.js';
import { Connections } from './connections.js';
import { bindingsOf } from './handle.js';
import { methodHandler } from './method-handler.js';

/** Finds the app's `@Handle` methods and runs the worker. It is a module of its own so that its hooks can be ordered. */
export class HandlersModule implements OnApplicationBootstrap, OnModuleDestroy {
  constructor(
    private readonly connections: Connections,
    private readonly discovery: DiscoveryService,
    modules: ModulesContainer,
  ) {
    // Nest starts modules from the farthest to the root, and destroys them in reverse. A module that is nearer than
    // the root starts after every provider is ready, and drains before any provider is destroyed.
    for (const each of modules.values()) if (each.metatype === HandlersModule) each.distance = -1;
  }

  async onApplicationBootstrap(): Promise<void> {
    try {
      this.addHandlers();
      await this.connections.startWorker();
    } catch (error) {
      // Nest runs no shutdown hook after a failed start, and an open connection would keep the process alive.
      await this.connections.close();
      throw error;
    }
  }

  onModuleDestroy(): Promise<void> {
    return this.connections.drainWorker();
  }

  private addHandlers(): void {
    // An alias gives the same instance under another token.
    const seen = new Set<object>();
    for (const wrapper of [...this.discovery.getProviders(), ...this.discovery.getControllers()]) {
      const instance: unknown = wrapper.instance ?? wrapper.metatype?.prototype;
      if (typeof instance !== 'object' || instance === null || seen.has(instance)) continue;
      seen.add(instance);
      for (const [name, bindings] of bindingsOf(instance)) {
        const owner = `@Handle on ${instance.constructor.name}.${String(name)}`;
        if (wrapper.isTransient || !wrapper.isDependencyTreeStatic()) {
          const scope = wrapper.isTransient ? 'transient' : 'request-scoped, or depends on a provider that is';
          throw new TypeError(`${owner}: the class is ${scope}; a handler needs a class with the default scope`);
        }
        for (const { target, options } of bindings) {
          try {
            this.connections.worker().handle(target as Target, methodHandler(instance, name), options);
          } catch (cause) {
            throw new TypeError(`${owner}: ${messageOf(cause).replace(/^handle: /, '')}`, { cause });
          }
        }
      }
    }
  }
}

Module({ imports: [DiscoveryModule] })(HandlersModule);
for (const [index, token] of [Connections, DiscoveryService, ModulesContainer].entries()) {
  Inject(token)(HandlersModule, undefined, index);
}
