package cli

import (
	"io"

	"github.com/spf13/cobra"
)

// Commands returns the command trees of rvctl and of its other name,
// rv-release-tool, for the generator of the manual. They are not for running.
func Commands() (rvctl, script *cobra.Command) {
	a := &app{program: "rvctl", stdout: io.Discard, stderr: io.Discard}
	rvctl, script = a.rootCommand(), a.scriptCommand()
	a.makeRoot(rvctl)
	a.makeRoot(script)
	return rvctl, script
}
