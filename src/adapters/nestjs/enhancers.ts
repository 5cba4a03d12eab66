import type { PipeTransform, Type } from '@nestjs/common';
import { GUARDS_METADATA, METHOD_METADATA, PIPES_METADATA, ROUTE_ARGS_METADATA } from '@nestjs/common/constants.js';
import { type ApplicationConfig, type ContextId, ContextIdFactory, ModuleRef, type NestContainer } from '@nestjs/core';
import { ExternalExceptionFilterContext } from '@nestjs/core/exceptions/external-exception-filter-context.js';
import type { ExternalExceptionsHandler } from '@nestjs/core/exceptions/external-exceptions-handler.js';
import { GuardsContextCreator } from '@nestjs/core/guards/guards-context-creator.js';
import { STATIC_CONTEXT } from '@nestjs/core/injector/constants.js';
import { Injector } from '@nestjs/core/injector/injector.js';
import { InstanceWrapper } from '@nestjs/core/injector/instance-wrapper.js';
import type { Module } from '@nestjs/core/injector/module.js';
import { InterceptorsContextCreator } from '@nestjs/core/interceptors/interceptors-context-creator.js';
import { PipesContextCreator } from '@nestjs/core/pipes/pipes-context-creator.js';
import { REQUEST_CONTEXT_ID } from '@nestjs/core/router/request/request-constants.js';
import type { Context } from '../../worker/context.js';
import { decoratedMethod, ENHANCER_KEYS, type Method } from './handle.js';

/** The instances that serve a request. */
export interface Instances {
  instance: object;
  guards: ReturnType<GuardsContextCreator['create']>;
  interceptors: ReturnType<InterceptorsContextCreator['create']>;
  pipes: PipeTransform[];
  filters: ExternalExceptionsHandler;
}

/** What `@Body()` or `@Payload()` records of a parameter. */
interface Parameter {
  index: number;
  data?: unknown;
  pipes?: unknown[];
  schema?: unknown;
}

const listed = (kind: string, targets: object[]): unknown[] =>
  targets.flatMap((target) => Reflect.getMetadata(kind, target) ?? []);

/**
 * Chooses a method's enhancers, which is Nest's word for guards, interceptors, pipes and filters, and has Nest make them.
 * Nest's ExternalContextCreator cannot leave out those that also serve HTTP, so this uses the parts that it is made of.
 */
export class Enhancers {
  readonly method: Method;
  /** What a pipe is told about the body. */
  readonly argument: { type: 'body'; metatype: Type | undefined };
  readonly skipsGuards: boolean;
  readonly #targets: object[];
  readonly #bodyPipes: unknown[];
  readonly #config: ApplicationConfig | undefined;
  readonly #module: Module;
  readonly #moduleRef: ModuleRef;
  readonly #container: NestContainer;
  readonly #injector = new Injector();
  /** Holds the global enhancers that are made for each request. Nest attaches them only to controllers. */
  readonly #scopedGlobals = new InstanceWrapper();
  readonly #isController: boolean;

  constructor(
    private readonly wrapper: InstanceWrapper,
    readonly name: string | symbol,
    config: ApplicationConfig,
    inherits: boolean | undefined,
  ) {
    const { instance } = wrapper;
    this.#module = wrapper.host as Module;
    this.#moduleRef = this.#module.getProviderByKey<ModuleRef>(ModuleRef).instance;
    this.#container = Reflect.get(this.#moduleRef, 'container');
    this.#isController = this.#module.controllers.get(wrapper.token) === wrapper;
    this.method = decoratedMethod(instance, name);

    const all = [instance.constructor, this.method];
    const isRoute = this.#isController && Reflect.hasMetadata(METHOD_METADATA, Object.getPrototypeOf(instance)[name]);
    this.#targets = inherits || !this.#isController ? all : all.slice(isRoute ? 2 : 1);
    this.#config = inherits ? config : undefined;
    const skipped = all.filter((target) => !this.#targets.includes(target));
    const globalGuards = inherits ? [] : [...config.getGlobalGuards(), ...config.getGlobalRequestGuards()];
    this.skipsGuards = globalGuards.length + listed(GUARDS_METADATA, skipped).length > 0;

    const parameters = Object.values<Parameter>(
      Reflect.getMetadata(ROUTE_ARGS_METADATA, instance.constructor, name) ?? {},
    );
    const body = parameters.find(({ index, data }) => index === 0 && data == null);
    this.#bodyPipes = (this.#targets.includes(this.method) && body?.pipes) || [];
    const metatype = Reflect.getMetadata('design:paramtypes', instance, name)?.[0];
    this.argument = Object.assign({ type: 'body' as const, metatype }, { schema: body?.schema });

    if (!inherits) return;
    for (const each of [
      ...config.getGlobalRequestGuards(),
      ...config.getGlobalRequestInterceptors(),
      ...config.getGlobalRequestPipes(),
      ...config.getGlobalRequestFilters(),
    ]) {
      this.#scopedGlobals.addEnhancerMetadata(each);
    }
  }

  /** The instances that all requests share, or `undefined` if each request needs its own. */
  async shared(): Promise<Instances | undefined> {
    if (!this.wrapper.isDependencyTreeStatic() || this.#scopedGlobals.getEnhancersMetadata()?.length) return undefined;
    return this.#create(this.wrapper.instance, STATIC_CONTEXT);
  }

  async forRequest(ctx: Context): Promise<Instances> {
    const { wrapper } = this;
    const id = ContextIdFactory.getByRequest(ctx, []);
    Object.defineProperty(ctx, REQUEST_CONTEXT_ID, { value: id });
    // A durable provider outlives the request, so it gets the payload of the app's strategy instead.
    this.#moduleRef.registerRequestByContextId(
      id.getParent && wrapper.isDependencyTreeDurable() ? id.payload : ctx,
      id,
    );
    await this.#injector.loadEnhancersPerContext(this.#scopedGlobals, id, wrapper);
    if (wrapper.isDependencyTreeStatic()) return this.#create(wrapper.instance, id);
    const collection = this.#isController ? this.#module.controllers : this.#module.providers;
    return this.#create(
      await this.#injector.loadPerContext(wrapper.instance, this.#module, collection, id, wrapper),
      id,
    );
  }

  async #create(instance: object, id: ContextId): Promise<Instances> {
    // Nest reads enhancers from a function's metadata, so this one is given those that were chosen.
    const chosen = (): void => {};
    for (const kind of ENHANCER_KEYS) {
      const enhancers = [...listed(kind, this.#targets), ...(kind === PIPES_METADATA ? this.#bodyPipes : [])];
      Reflect.defineMetadata(kind, await Promise.all(enhancers.map((each) => this.#usable(each, id))), chosen);
    }
    const app = [this.#container, this.#config] as const;
    const where = [{}, chosen, this.#module.token, id, this.wrapper.id] as const;
    return {
      instance,
      guards: new GuardsContextCreator(...app).create(...where),
      interceptors: new InterceptorsContextCreator(...app).create(...where),
      pipes: new PipesContextCreator(...app).create(...where),
      filters: new ExternalExceptionFilterContext(...app).create(...where),
    };
  }

  /** Nest silently skips an enhancer's class that it has not scanned, as on a provider that a factory made. */
  #usable(enhancer: unknown, id: ContextId): unknown {
    const isScanned = this.wrapper.getEnhancersMetadata()?.some(({ token }) => token === enhancer);
    return typeof enhancer !== 'function' || isScanned ? enhancer : this.#moduleRef.create(enhancer as Type, id);
  }
}
