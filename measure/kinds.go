package measure

import (
	"context"
	"slices"
	"strings"

	"github.com/rvctl/rvctl/internal/input"
)

// Kinds returns every kind, in the order that help lists them.
func Kinds() []Kind {
	// This drives the measure command, the release file and verify --artifact.
	return []Kind{
		binaryKind(),
		modelDirKind(),
		dmVerityKind(),
		ukiKind(),
		pcr11Kind(),
		diskKind(),
		snpKind(),
		mrtdKind(),
		tdxKind(),
		rtmrKind(),
		initdataKind(),
		policyKind(),
		pcrsKind(),
		ociImageKind(),
		digestKind(),
		nvidiaRIMKind(),
	}
}

// A Kind is one way to turn an artifact into reference values.
type Kind struct {
	Name    string
	Summary string
	Operand string // what Request.Path is, as usage text spells it: FILE, DIR
	Example string // a whole command line
	Flags   []Flag

	run func(context.Context, *job) error
}

// A Flag is a command-line flag of a kind, and a key in a release file.
type Flag struct {
	Name    string
	Short   string // a one-letter form for the command line, if any
	Usage   string
	Default string
	Type    FlagType
}

// A FlagType says how a flag is typed and what a manifest records of it.
type FlagType int

// The types of flag. Text, Switch and List are parameters, which a manifest records.
const (
	Text       FlagType = iota // takes one value
	Switch                     // "true" or "false"
	List                       // repeatable; each item gives values of its own
	Input                      // names a file to read; its digest is recorded, never its path
	Action                     // a switch that writes a file or changes printing; never recorded
	ActionText                 // an Action that takes one value
)

// IsSwitch reports whether the flag is typed without a value.
func (t FlagType) IsSwitch() bool { return t == Switch || t == Action }

func (t FlagType) isParameter() bool { return t == Text || t == Switch || t == List }

// Lookup returns the kind with this name. Its error suggests the nearest one.
func Lookup(name string) (Kind, error) {
	var names []string
	for _, k := range Kinds() {
		if k.Name == name {
			return k, nil
		}
		names = append(names, k.Name)
	}
	return Kind{}, input.Unknown("kind", name, names)
}

func (k Kind) flag(name string) (Flag, bool) {
	i := slices.IndexFunc(k.Flags, func(f Flag) bool { return f.Name == name })
	if i < 0 {
		return Flag{}, false
	}
	return k.Flags[i], true
}

// mainInput is the operand's name among the inputs. If an Input flag has this
// name, the flag and the operand are two ways to say the same.
func (k Kind) mainInput() string {
	return strings.ReplaceAll(strings.ToLower(k.Operand), "_", "-")
}
