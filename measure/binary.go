package measure

import "context"

func binaryKind() Kind {
	return Kind{
		Name:    "binary",
		Summary: "The digest of a file",
		Operand: "FILE",
		Example: "rvctl measure binary bin/proxy",
		Flags: []Flag{
			{Name: "algorithm", Default: "sha256", Usage: "sha256 or sha384; sha512 and sha1 cannot be released"},
		},
		run: measureBinary,
	}
}

func measureBinary(ctx context.Context, j *job) error {
	algorithm, newHash, err := j.algorithm("algorithm")
	if err != nil {
		return err
	}
	h := newHash()
	size, err := j.stream(ctx, h, j.path())
	if err != nil {
		return err
	}
	if size == 0 {
		j.warn("%s is empty", j.path())
	}
	j.step("content", h.Sum(nil), "%s of %d bytes", algorithm, size)
	j.add("", algorithm, h.Sum(nil), map[string]string{"algorithm": algorithm})
	return nil
}
