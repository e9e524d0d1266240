package rim

import (
	"bytes"
	"encoding/xml"
	"errors"
	"fmt"
	"io"

	"github.com/beevik/etree"

	"github.com/rvctl/rvctl/internal/fault"
)

// NVIDIA's RIMs are 6 deep, and have about 90 elements with up to 14 attributes.
const (
	maxDepth      = 16
	maxElements   = 1024
	maxAttributes = 64
)

// readDocument returns the root of XML that is within the limits, and has nothing that a signature would not cover.
func readDocument(text []byte) (*etree.Element, error) {
	if err := scan(text); err != nil {
		return nil, err
	}
	doc := etree.NewDocument()
	if err := doc.ReadFromBytes(text); err != nil {
		return nil, notXML(err)
	}
	return doc.Root(), nil
}

// scan runs before a tree is built, as canonicalisation copies the tree at each level.
func scan(text []byte) error {
	decoder := xml.NewDecoder(bytes.NewReader(text))
	decoder.CharsetReader = func(_ string, r io.Reader) (io.Reader, error) { return r, nil } // it is UTF-8 by now
	depth, elements := 0, 0
	for {
		token, err := decoder.RawToken()
		switch ended := errors.Is(err, io.EOF); {
		case ended && elements > 0 && depth == 0:
			return nil
		case ended:
			return notXML(errors.New("it is empty or cut short"))
		case err != nil:
			return notXML(err)
		}
		switch t := token.(type) {
		case xml.StartElement:
			if err := checkElement(t, depth, elements); err != nil {
				return err
			}
			depth, elements = depth+1, elements+1
		case xml.EndElement:
			depth--
		case xml.CharData:
			if depth == 0 && len(bytes.TrimSpace(t)) > 0 {
				return notXML(errors.New("it has text outside any element"))
			}
		case xml.ProcInst:
			if t.Target != "xml" || elements > 0 {
				return badStructure("it has a processing instruction")
			}
		default:
			return badStructure("it has a comment or a DTD")
		}
	}
}

// checkElement takes the numbers of the elements around this one, and before it.
func checkElement(e xml.StartElement, depth, before int) error {
	switch {
	case depth >= maxDepth || before >= maxElements || len(e.Attr) > maxAttributes:
		return fmt.Errorf("is past the limits for a RIM of %d levels, %d elements and %d attributes on each; check that it is the right file", maxDepth, maxElements, maxAttributes)
	case before > 0 && (depth <= 0 || e.Name.Local == "SoftwareIdentity"):
		return badStructure("it holds a second document, or wraps one")
	}
	seen := map[xml.Name]bool{}
	for _, a := range e.Attr {
		if a.Name.Space == "xml" || seen[a.Name] {
			return badStructure("it has a repeated attribute, or one that starts with xml:")
		}
		seen[a.Name] = true
	}
	return nil
}

func notXML(cause error) error {
	return fmt.Errorf("is not a RIM: %w; give the XML, or the reply of NVIDIA's RIM service", cause)
}

func badStructure(cause string) error {
	return fault.Refuse("rim-structure", "is not laid out as NVIDIA signs RIMs: %s; get the file again from NVIDIA", cause)
}
