import type { ArgumentMetadata, ExecutionContext, PipeTransform, Type } from '@nestjs/common';
import {
  GUARDS_METADATA,
  INTERCEPTORS_METADATA,
  METHOD_METADATA,
  PIPES_METADATA,
  ROUTE_ARGS_METADATA,
} from '@nestjs/common/constants.js';
import { RouteParamtypes } from '@nestjs/common/enums/route-paramtypes.enum.js';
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
import type { Observable } from 'rxjs';
import type { Context } from '../../worker/context.js';
import { decoratedMethod, ENHANCER_KEYS, type Method } from './handle.js';

/** The instances of a handler's class and of its enhancers that serve one request. */
export interface Instances {
  instance: object;
  guards: ReturnType<GuardsContextCreator['create']>;
  interceptors: ReturnType<InterceptorsContextCreator['create']>;
  parameters: Parameter<PipeTransform>[];
  filters: ExternalExceptionsHandler;
}

/** Nest 12's `PreRequestHook`, which earlier versions do not declare. */
type Hook = (context: ExecutionContext, next: () => Observable<unknown>) => unknown;

/** The metadata that a parameter's decorator records. The parameter's pipes get it as their `ArgumentMetadata`. */
interface Parameter<Pipe = unknown> extends ArgumentMetadata {
  index: number;
  pipes: Pipe[];
  factory?: (data: unknown, context: ExecutionContext) => unknown;
}

/** Nest records a microservice's `@Payload()` and `@Ctx()` under the same enum values as `@Body()` and `@Headers()`. */
const { BODY: PAYLOAD, HEADERS: CTX } = RouteParamtypes;

/** Lists the parameters to fill in. On an HTTP route, only a whole-body `@Body()` on the first parameter counts. */
function parametersOf(instance: object, name: string | symbol, isRoute: boolean): Parameter[] {
  const recorded: Record<string, Parameter> =
    Reflect.getMetadata(ROUTE_ARGS_METADATA, instance.constructor, name) ?? {};
  const parameters: Parameter[] = [{ index: 0, type: 'body', pipes: [] }];
  for (const [key, each] of Object.entries(recorded)) {
    const kind = Number(key.split(':')[0]);
    if (isRoute && (each.index > 0 || kind !== PAYLOAD || each.data)) continue;
    if (kind === PAYLOAD || kind === CTX || each.factory) {
      parameters[each.index] = { ...each, type: kind === PAYLOAD ? 'body' : 'custom' };
    }
  }
  const types = Reflect.getMetadata('design:paramtypes', instance, name);
  return parameters.flatMap((each) => ({ ...each, metatype: types?.[each.index] }));
}

const listed = (kind: string, targets: object[]): unknown[] =>
  targets.flatMap((target) => Reflect.getMetadata(kind, target) ?? []);

/**
 * Chooses a method's enhancers (Nest's word for guards, interceptors, pipes and filters) and has Nest create them.
 * Nest's ExternalContextCreator cannot skip the enhancers that also serve HTTP, so this class uses its parts directly.
 */
export class Enhancers {
  readonly method: Method;
  /** The enhancer kinds skipped without `inheritAppConfig`. Omits filters, since an unfiltered error is still seen. */
  readonly skippedKinds: string[];
  readonly hooks: Hook[];
  readonly #targets: object[];
  readonly #parameters: Parameter[];
  readonly #config: ApplicationConfig | undefined;
  readonly #module: Module;
  readonly #moduleRef: ModuleRef;
  readonly #container: NestContainer;
  readonly #injector = new Injector();
  /** Holds the request-scoped global enhancers, which Nest itself attaches only to controllers. */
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
    const isRoute = Reflect.hasMetadata(METHOD_METADATA, Object.getPrototypeOf(instance)[name]);
    this.#targets = inherits || !this.#isController ? all : all.slice(isRoute ? 2 : 1);
    this.#config = inherits ? config : undefined;
    const skipped = all.filter((target) => !this.#targets.includes(target));
    const hooks = config.getGlobalPreRequestHooks?.() ?? [];
    this.hooks = inherits ? hooks : [];
    const parameters = parametersOf(instance, name, isRoute);
    const skippedPipes = skipped.includes(this.method) ? parameters.flatMap(({ pipes }) => pipes) : [];
    this.#parameters = skippedPipes.length > 0 ? parameters.map((each) => ({ ...each, pipes: [] })) : parameters;
    const lists = {
      'pre-request hooks': [hooks],
      guards: [config.getGlobalGuards(), config.getGlobalRequestGuards(), listed(GUARDS_METADATA, skipped)],
      pipes: [config.getGlobalPipes(), config.getGlobalRequestPipes(), listed(PIPES_METADATA, skipped), skippedPipes],
      interceptors: [
        config.getGlobalInterceptors(),
        config.getGlobalRequestInterceptors(),
        listed(INTERCEPTORS_METADATA, skipped),
      ],
    };
    this.skippedKinds = Object.entries(lists).flatMap(([kind, each]) =>
      !inherits && each.flat().length > 0 ? kind : [],
    );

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
    // A durable provider outlives the request, so it gets the `ContextIdStrategy`'s payload instead of `ctx`.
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
    // Nest reads enhancers from a function's metadata, so the chosen enhancers are put on this dummy function.
    const chosen = (): void => {};
    for (const kind of ENHANCER_KEYS)
      Reflect.defineMetadata(kind, await this.#usable(listed(kind, this.#targets), id), chosen);
    const app = [this.#container, this.#config] as const;
    const where = [{}, chosen, this.#module.token, id, this.wrapper.id] as const;
    const creator = new PipesContextCreator(...app);
    const pipes = creator.create(...where);
    const parameters = this.#parameters.map(async (each) => {
      const own = creator.createConcreteContext(await this.#usable(each.pipes, id), id, this.wrapper.id);
      const isCtx = each.type === 'custom' && !each.factory;
      return { ...each, pipes: isCtx ? own : [...pipes, ...own] };
    });
    return {
      instance,
      guards: new GuardsContextCreator(...app).create(...where),
      interceptors: new InterceptorsContextCreator(...app).create(...where),
      parameters: await Promise.all(parameters),
      filters: new ExternalExceptionFilterContext(...app).create(...where),
    };
  }

  /** Instantiates enhancer classes that Nest has not scanned and would silently skip, as on a factory's provider. */
  #usable(enhancers: unknown[], id: ContextId): Promise<unknown[]> {
    const scanned = this.wrapper.getEnhancersMetadata()?.map(({ token }): unknown => token);
    return Promise.all(
      enhancers.map((each) =>
        typeof each !== 'function' || scanned?.includes(each) ? each : this.#moduleRef.create(each as Type, id),
      ),
    );
  }
}
