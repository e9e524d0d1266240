package measure

import (
	"bytes"
	"context"
	"crypto/sha256"
	"crypto/sha512"
	"strings"

	"github.com/rvctl/rvctl/internal/format/initdata"
	"github.com/rvctl/rvctl/internal/input"
)

// fieldSizes are those of the fields in which evidence carries a digest that the host chose.
var fieldSizes = map[string]int{"hostdata": sha256.Size, "mrconfigid": sha512.Size384}

func initdataKind() Kind {
	return Kind{
		Name:    "initdata",
		Summary: "The value that binds a guest to its initdata, from the TOML or its annotation",
		Operand: "FILE",
		Example: "rvctl measure initdata initdata.toml --as hostdata",
		Flags: []Flag{
			{Name: "as", Default: "pcr8", Usage: "pcr8 (vTPM), hostdata (SNP), mrconfigid (TDX) or digest"},
		},
		run: measureInitdata,
	}
}

func measureInitdata(ctx context.Context, j *job) error {
	as, err := j.choice("as")
	if err != nil {
		return err
	}
	file, err := j.readAll(ctx, j.path(), input.MaxSize)
	if err != nil {
		return err
	}
	text, err := initdata.DecodeAnnotation(string(file))
	if err != nil {
		return input.FileError(j.path(), err)
	}
	if !bytes.Equal(text, file) {
		j.step("annotation", nil, "base64 and any gzip undone")
	}
	j.recordDocument(text)
	doc, err := initdata.Parse(text)
	if err != nil {
		return input.FileError(j.path(), err)
	}
	j.step("document", doc.Digest, "%s of %d bytes", doc.Algorithm, len(text))

	value := doc.Digest
	switch as {
	case "pcr8":
		value = initdata.PCR8(initdata.Fit(doc.Digest, sha256.Size))
		j.step(as, value, "zeros, extended with the digest's first 32 bytes")
		if doc.Algorithm != "sha256" {
			j.warn(`the %s digest is cut to 32 bytes, as peer pods do; the attestation agent and Trustee's vTPM verifiers need algorithm = "sha256"`, doc.Algorithm)
		}
	case "hostdata", "mrconfigid":
		value = j.fit(as, doc.Digest)
	}
	j.add("", algorithmOfSize(len(value)), value, map[string]string{"as": as})
	return nil
}

// asAnnotation undoes what copying an annotation out of YAML or JSON leaves: quotes,
// indents and line breaks. It returns "" for data that is not text.
func asAnnotation(data []byte) string {
	text, err := input.Text(data)
	if err != nil {
		return ""
	}
	var joined strings.Builder
	for line := range bytes.Lines(text) {
		joined.Write(bytes.TrimSpace(line))
	}
	return strings.Trim(joined.String(), `"'`)
}

// recordDocument records the decoded document, so that it and its annotation count as one input.
func (j *job) recordDocument(text []byte) {
	j.recordInput("file", sum(sha256.New, text))
	if bytes.Contains(text, []byte("\r\n")) || bytes.HasPrefix(text, []byte("\ufeff")) {
		j.warn("%s has CRLF line ends or a byte-order mark, which are measured too; the guest must get these very bytes", j.path())
	}
}

func (j *job) fit(field string, digest []byte) []byte {
	value := initdata.Fit(digest, fieldSizes[field])
	j.step(field, value, "the digest, cut or padded with zeros to %d bytes", len(value))
	return value
}
