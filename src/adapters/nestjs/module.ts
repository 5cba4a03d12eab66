import { type DynamicModule, Inject, type Provider } from '@nestjs/common';
import { ApplicationConfig } from '@nestjs/core';
import { toLogger } from '../../base/log.js';
import { text } from '../../base/options.js';
import type { AnyRegistry } from '../../telemetry/registry.js';
import { BY_NAME, type ByName, Connections } from './connections.js';
import { HandlersModule } from './handlers-module.js';
import { asyncOptionsProviders, OPTIONS, type StashbridgeAsyncOptions, type StashbridgeOptions } from './options.js';
import { ProblemFilter } from './problem-filter.js';

/** The bridge's token, for `inject`, `app.get()` and `overrideProvider()`. */
export const BRIDGE: unique symbol = Symbol('stashbridge bridge');

/** The token of the worker that runs the app's `@Handle` methods. */
export const WORKER: unique symbol = Symbol('stashbridge worker');

function tokenOf(unnamed: symbol, connection: string | undefined): symbol {
  if (connection === undefined) return unnamed;
  if (!text.test(connection)) throw new TypeError(`StashbridgeModule: "connection" must be ${text.expected}`);
  return Symbol.for(`${unnamed.description} of the connection "${connection}"`);
}

/** The token of a named connection's bridge. */
export const getBridgeToken = (connection?: string): symbol => tokenOf(BRIDGE, connection);

/** The token of a named connection's worker. */
export const getWorkerToken = (connection?: string): symbol => tokenOf(WORKER, connection);

/** Injects a bridge into a constructor's parameter or a property. */
export const InjectBridge = (connection?: string): PropertyDecorator & ParameterDecorator =>
  Inject(getBridgeToken(connection));

/** Injects a worker, for its `use()`, `health()`, events and metrics. */
export const InjectWorker = (connection?: string): PropertyDecorator & ParameterDecorator =>
  Inject(getWorkerToken(connection));

/**
 * Gives every module of an app one bridge, and runs the app's `@Handle` methods. Import it once for each connection.
 *
 * @example
 * const imports = [StashbridgeModule.forRoot({ url: 'amqp://localhost' })];
 */
// biome-ignore lint/complexity/noStaticOnlyClass: Nest identifies a module by its class.
export class StashbridgeModule {
  static forRoot<R extends AnyRegistry>(options?: StashbridgeOptions<R>): DynamicModule;
  static forRoot<_R extends AnyRegistry>(options?: StashbridgeOptions): DynamicModule;
  static forRoot(options: StashbridgeOptions = {}): DynamicModule {
    // With `useValue`, Nest might serialise the options to name the module, and they can hold a password and a
    // registry.
    return rootModule([{ provide: OPTIONS, useFactory: () => options }], options?.connection);
  }

  static forRootAsync<R extends AnyRegistry>(options: StashbridgeAsyncOptions<R>): DynamicModule;
  static forRootAsync<_R extends AnyRegistry>(options: StashbridgeAsyncOptions): DynamicModule;
  static forRootAsync(options: StashbridgeAsyncOptions): DynamicModule {
    return rootModule(asyncOptionsProviders(options), options.connection, options.imports);
  }
}

function rootModule(
  optionsProviders: Provider[],
  name: string | undefined,
  imports?: DynamicModule['imports'],
): DynamicModule {
  const [bridge, worker] = [getBridgeToken(name), getWorkerToken(name)];
  return {
    module: StashbridgeModule,
    global: true,
    imports: [...(imports ?? []), HandlersModule],
    providers: [
      ...optionsProviders,
      {
        provide: Connections,
        useFactory: addConnections.bind(null, name),
        inject: [OPTIONS, BY_NAME, ApplicationConfig],
      },
      { provide: bridge, useFactory: (connections: Connections) => connections.bridge(), inject: [Connections] },
      // Injecting the bridge makes Nest create it first, so that the worker can share the bridge's metrics registry.
      {
        provide: worker,
        useFactory: (connections: Connections) => connections.worker(),
        inject: [Connections, bridge],
      },
    ],
    exports: [bridge, worker],
  };
}

function addConnections(
  name: string | undefined,
  options: StashbridgeOptions,
  byName: ByName,
  config: ApplicationConfig,
): Connections {
  if (byName.has(name)) {
    throw new TypeError(
      'StashbridgeModule: call forRoot or forRootAsync once for each "connection"; every module can inject its bridge',
    );
  }
  const connections = new Connections(options);
  if ((options.connection ?? name) !== name) {
    throw new TypeError('StashbridgeModule.forRootAsync: give "connection" beside the factory, not in its result');
  }
  byName.set(name, connections);
  // Nest tries the last filter first. Unlike an APP_FILTER, this filter is added before the app's, so the app's win.
  const responseHeaders = [...byName.values()].flatMap((each) => each.responseHeaders ?? []);
  config.addGlobalFilter(new ProblemFilter(responseHeaders, toLogger(connections.logger)));
  return connections;
}
