import type { FactoryProvider, ModuleMetadata, Provider, Type } from '@nestjs/common';
import type { Registry } from 'prom-client';
import { anything, callable, checkOptions, listOf, rule, text } from '../../base/options.js';
import type { BridgeOptions } from '../../create.js';
import type { AnyRegistry } from '../../telemetry/registry.js';

/** The options of `createBridge`, and a few more. The connection options also apply to the worker. */
export interface StashbridgeOptions<R extends AnyRegistry = Registry> extends BridgeOptions<R> {
  /** Names this connection, in an app that has several. `forRootAsync` takes it beside `useFactory`. */
  connection?: string;
  /**
   * Whether the app's pre-request hooks, and the guards, interceptors, pipes and filters that also serve HTTP, run
   * around `@Handle` methods. If this is unset, they are skipped and a warning is logged (except for filters).
   */
  inheritAppConfig?: boolean;
  /** Milliseconds that running handlers, and then pending calls, get to finish at shutdown. Default 10,000. */
  grace?: number;
  /** More headers to pass to the HTTP client from a worker's error reply. */
  responseHeaders?: string[];
}

/** The interface of the provider that `useClass` or `useExisting` names. */
export interface StashbridgeOptionsFactory<R extends AnyRegistry = Registry> {
  createStashbridgeOptions(): StashbridgeOptions<R> | Promise<StashbridgeOptions<R>>;
}

/** Takes exactly one of `useFactory`, `useClass` and `useExisting`. */
export interface StashbridgeAsyncOptions<R extends AnyRegistry = Registry> {
  /** Names this connection, in an app that has several. */
  connection?: string;
  imports?: ModuleMetadata['imports'];
  useFactory?: FactoryProvider<StashbridgeOptions<R>>['useFactory'];
  /** The providers that `useFactory` gets as its arguments. */
  inject?: FactoryProvider['inject'];
  useClass?: Type<StashbridgeOptionsFactory<R>>;
  useExisting?: Type<StashbridgeOptionsFactory<R>> | string | symbol;
}

export const OPTIONS = Symbol('stashbridge options');

const OWNER = 'StashbridgeModule.forRootAsync';

export function asyncOptionsProviders(options: StashbridgeAsyncOptions): Provider[] {
  checkOptions(OWNER, options, {
    connection: text,
    imports: listOf(anything),
    inject: listOf(anything),
    useFactory: callable,
    useClass: callable,
    useExisting: rule("a provider's token", (token) => ['function', 'string', 'symbol'].includes(typeof token)),
  });
  const { useFactory, inject, useClass, useExisting } = options;
  if ([useFactory, useClass, useExisting].filter(Boolean).length === 1) {
    if (useFactory) return [{ provide: OPTIONS, useFactory, inject }];
    if (useClass) return [useClass, { provide: OPTIONS, useFactory: askForOptions, inject: [useClass] }];
    if (useExisting) return [{ provide: OPTIONS, useFactory: askForOptions, inject: [useExisting] }];
  }
  throw new TypeError(`${OWNER}: give exactly one of "useFactory", "useClass" and "useExisting"`);
}

function askForOptions(factory: StashbridgeOptionsFactory): StashbridgeOptions | Promise<StashbridgeOptions> {
  if (typeof factory?.createStashbridgeOptions === 'function') return factory.createStashbridgeOptions();
  throw new TypeError(`${OWNER}: the provider of the options must have a method createStashbridgeOptions()`);
}
