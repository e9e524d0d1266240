// Command rvctl carries reference values for confidential computing from the
// artifact to the verifier, with proof at every step.
package main

import (
	"context"
	"os"

	"github.com/rvctl/rvctl/internal/cli"
)

func main() { os.Exit(cli.Main(context.Background(), os.Args)) }
