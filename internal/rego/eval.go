package rego

import (
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/open-policy-agent/opa/v1/ast"
	"github.com/open-policy-agent/opa/v1/metrics"
	"github.com/open-policy-agent/opa/v1/topdown"
)

// defaultTimeLimit bounds one evaluation.
const defaultTimeLimit = 5 * time.Second

var (
	timeLimit    = defaultTimeLimit // tests shorten it
	errTimeLimit = fmt.Errorf("the policy ran past the time limit of %v", defaultTimeLimit)
)

// A Query is everything that one evaluation can see.
type Query struct {
	Input any
	Data  *Data
	// Facts is data.appraisal.
	Facts any
	// Root, if set, is all of data, in place of Data and Facts.
	Root map[string]any
	// Now is the answer of time.now_ns.
	Now time.Time
	// Reshaped holds values that stand in for those of the same names in Data.
	Reshaped map[string]any
	// Match and Outcomes implement rvctl.match and rvctl.outcomes, which take claims by reference name.
	Match    func(claimed map[string]any) map[string]bool
	Outcomes func(claimed map[string]any) map[string]string
	// Trace asks for [Outcome.Comparisons] and [Outcome.AbsentPaths].
	Trace bool
}

// An Outcome is a policy's answer.
type Outcome struct {
	Vector     map[string]int8
	Extensions []Extension
	Reasons    []string

	// Read lists the reference names that the policy asked for, in order.
	Read []string
	// ReadAll is set if it also took data.reference or data.releases whole.
	ReadAll bool

	Comparisons []Comparison
	// AbsentPaths lists the paths below input that the policy read in vain.
	AbsentPaths [][]string

	allowed bool // the answer of a boolean verdict
}

// Eval runs the policy.
func (p *Program) Eval(ctx context.Context, q Query) (*Outcome, error) {
	ctx, cancel := context.WithTimeoutCause(ctx, timeLimit, errTimeLimit)
	defer cancel()
	stop := topdown.NewCancel()
	defer stop.Cancel()

	// OPA looks for a cancellation only between steps, and one built-in can be slow.
	type answer struct {
		outcome *Outcome
		err     error
	}
	done := make(chan answer, 1)
	go func() {
		defer func() {
			if cause := recover(); cause != nil {
				done <- answer{err: fmt.Errorf("%s: the Rego engine failed: %v", p.file, cause)}
			}
		}()
		growStack(0)
		outcome, err := p.eval(ctx, q, stop)
		done <- answer{outcome, err}
	}()
	select {
	case a := <-done:
		if ctx.Err() == nil {
			return a.outcome, a.err
		}
	case <-ctx.Done():
	}
	return nil, fmt.Errorf("%s: %w", p.file, context.Cause(ctx))
}

// growStack enlarges a new goroutine's stack while there is nothing on it to copy.
// OPA recurses deeply, and growing by steps took an eighth of an appraisal's time.
//
//go:noinline
func growStack(i int) byte {
	var first, second, third [100 << 10]byte // one larger array would go on the heap
	first[i], second[i], third[i] = 1, 1, 1
	return first[i+1] + second[i+1] + third[i+1]
}

func (p *Program) eval(ctx context.Context, q Query, stop topdown.Cancel) (*Outcome, error) {
	in, err := ast.InterfaceToValue(q.Input)
	if err != nil {
		return nil, err
	}
	world, err := newWorld(q)
	if err != nil {
		return nil, err
	}
	query := topdown.NewQuery(p.query).
		WithCompiler(p.compiler).WithQueryCompiler(p.queryCompiler).
		WithStore(world).WithBuiltins(world.builtins()).WithInput(ast.NewTerm(in)).
		WithCancel(stop).WithTime(q.Now).WithMetrics(metrics.NoOp()).
		WithStrictBuiltinErrors(true).
		WithIndexing(false) // an index would hide from the trace the lines that fail
	var trace *tracer
	if q.Trace {
		trace = newTracer(p.compiler, in, world)
		query = query.WithQueryTracer(trace)
	}

	results, err := query.Run(ctx)
	if failure, ok := errors.AsType[*topdown.Error](err); ok {
		return nil, fmt.Errorf("%s: %s", at(p.file, failure.Location), failure.Message)
	} else if err != nil {
		return nil, fmt.Errorf("%s: %w", p.file, err)
	}
	if len(results) != 1 {
		return nil, fmt.Errorf("%s: %w", p.file, errNoClaim)
	}
	answer, err := ast.JSON(results[0]["answer"].Value)
	if err != nil {
		return nil, fmt.Errorf("%s: %w", p.file, err)
	}
	outcome := &Outcome{Read: world.read, ReadAll: world.readAll}
	if err := p.verdict.read(answer, outcome); err != nil {
		return nil, fmt.Errorf("%s: %w", p.file, err)
	}
	if trace != nil {
		trace.addUnreached(p.parsed)
		outcome.Comparisons, outcome.AbsentPaths = trace.comparisons, trace.absent
	}
	return outcome, nil
}
