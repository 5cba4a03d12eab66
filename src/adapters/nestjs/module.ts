import { type DynamicModule, Inject, type Provider } from '@nestjs/common';
import { ApplicationConfig, ModulesContainer } from '@nestjs/core';
import { toLogger } from '../../base/log.js';
import { Connections } from './connections.js';
import { HandlersModule } from './handlers-module.js';
import { asyncOptionsProviders, OPTIONS, type StashbridgeAsyncOptions, type StashbridgeOptions } from './options.js';
import { ProblemFilter } from './problem-filter.js';

/** The bridge's token, for `inject`, `app.get()` and `overrideProvider()`. */
export const BRIDGE: unique symbol = Symbol('stashbridge bridge');

/** Injects the app's bridge into a constructor's parameter or a property. */
export const InjectBridge = (): PropertyDecorator & ParameterDecorator => Inject(BRIDGE);

/** The token of the worker that runs the app's `@Handle` methods. */
export const WORKER: unique symbol = Symbol('stashbridge worker');

/** Injects the app's worker, for its `use()`, `health()`, events and metrics. */
export const InjectWorker = (): PropertyDecorator & ParameterDecorator => Inject(WORKER);

/**
 * Gives every module of an app one bridge, and runs the app's `@Handle` methods. Import it once.
 *
 * @example
 * const imports = [StashbridgeModule.forRoot({ url: 'amqp://localhost' })];
 */
// biome-ignore lint/complexity/noStaticOnlyClass: Nest identifies a module by its class.
export class StashbridgeModule {
  static forRoot(options: StashbridgeOptions = {}): DynamicModule {
    // Nest may serialise a module's values to name it, and these hold a password and perhaps a registry.
    return rootModule([{ provide: OPTIONS, useFactory: () => options }]);
  }

  static forRootAsync(options: StashbridgeAsyncOptions): DynamicModule {
    return rootModule(asyncOptionsProviders(options), options.imports);
  }
}

function rootModule(optionsProviders: Provider[], imports?: DynamicModule['imports']): DynamicModule {
  return {
    module: StashbridgeModule,
    global: true,
    imports: [...(imports ?? []), HandlersModule],
    providers: [
      ...optionsProviders,
      { provide: Connections, useFactory: createConnections, inject: [OPTIONS, ModulesContainer] },
      { provide: BRIDGE, useFactory: (connections: Connections) => connections.bridge(), inject: [Connections] },
      // The bridge is made first, because the worker shares its registry.
      {
        provide: WORKER,
        useFactory: (connections: Connections) => connections.worker(),
        inject: [Connections, BRIDGE],
      },
      { provide: ProblemFilter, useFactory: addProblemFilter, inject: [Connections, ApplicationConfig] },
    ],
    exports: [BRIDGE, WORKER, Connections],
  };
}

function createConnections(options: StashbridgeOptions, modules: ModulesContainer): Connections {
  if ([...modules.values()].filter(({ metatype }) => metatype === StashbridgeModule).length > 1) {
    throw new TypeError('StashbridgeModule: call forRoot or forRootAsync once; every module can inject its bridge');
  }
  return new Connections(options);
}

/** Nest tries the last filter first. Unlike an APP_FILTER, this one is added before the app's own, so those win. */
function addProblemFilter({ responseHeaders, logger }: Connections, config: ApplicationConfig): ProblemFilter {
  const filter = new ProblemFilter(responseHeaders, toLogger(logger));
  config.addGlobalFilter(filter);
  return filter;
}
