package rim

import (
	"bytes"
	"crypto/sha256"
	"crypto/sha512"
	"crypto/x509"
	"encoding/hex"
	"encoding/xml"
	"errors"
	"fmt"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/rvctl/rvctl/internal/fault"
	"github.com/rvctl/rvctl/internal/input"
	"github.com/rvctl/rvctl/internal/pki"
)

// MaxSize bounds a RIM's file. NVIDIA's have about 25 KiB.
const MaxSize = 1 << 20

// maxIndex follows from a report, which numbers its blocks from 1 to 254.
const maxIndex = 253

const hashNamespace = "http://www.w3.org/2001/04/xmlenc#sha384"

// A RIM is one issue of NVIDIA's measurements for one version.
type RIM struct {
	// ID says which reports it is for.
	ID string
	// Digest is the SHA-384 that NVIDIA signed, in hex.
	Digest string
	// All certificates of its chain are valid between these times.
	NotBefore, NotAfter time.Time
	// Hashes holds the alternatives of each active index, in hex.
	Hashes map[int][]string
}

// ValidAt reports whether the RIM's certificates are valid at a time.
func (r *RIM) ValidAt(t time.Time) bool { return !t.Before(r.NotBefore) && !t.After(r.NotAfter) }

// Verify checks a RIM, as XML or as a reply of NVIDIA's RIM service, up to NVIDIA's
// root. It reads no clock: see [RIM.ValidAt]. id, if not empty, is the RIM's id at that
// service. testRoots, if any, replace NVIDIA's root.
func Verify(data []byte, id string, testRoots []*x509.Certificate) (*RIM, error) {
	if len(data) > MaxSize {
		return nil, fmt.Errorf("is larger than the limit of %d MiB for a RIM; check that it is the right file", MaxSize>>20)
	}
	text, err := input.Text(data)
	if err == nil && bytes.HasPrefix(bytes.TrimSpace(text), []byte("{")) {
		text, id, err = unwrapReply(text, id)
	}
	if err != nil {
		return nil, err
	}
	signed, chain, err := verifySignature(text, testRoots)
	if err != nil {
		return nil, err
	}
	r, err := parse(signed, id)
	if err != nil {
		return nil, err
	}
	r.NotBefore, r.NotAfter = pki.Validity(chain)
	return r, nil
}

// unwrapReply reads {"id": …, "rim": base64 of the XML, "sha256": …}.
func unwrapReply(text []byte, id string) (document []byte, _ string, err error) {
	var reply struct {
		ID     string `json:"id"`
		RIM    string `json:"rim"`
		SHA256 string `json:"sha256"`
	}
	if err := input.JSON(text, &reply); err != nil {
		return nil, "", err
	}
	document = input.Base64(reply.RIM)
	switch sum := sha256.Sum256(document); {
	case len(document) == 0:
		return nil, "", errors.New(`has no member "rim" in base64; give a RIM's XML, or the whole reply of NVIDIA's RIM service`)
	case reply.SHA256 != "" && !strings.EqualFold(reply.SHA256, hex.EncodeToString(sum[:])):
		return nil, "", errors.New(`its "rim" does not have the digest in its "sha256"; download it again`)
	case id == "":
		id = reply.ID
	case reply.ID != "" && reply.ID != id:
		return nil, "", fault.Refuse("wrong-rim", "the file says that it is %.100q, not %.100q; correct the id, or leave it out", reply.ID, id)
	}
	document, err = input.Text(document)
	return document, id, err
}

// A tag is a RIM without its signature:
//
//	<SoftwareIdentity>
//	  <Meta colloquialVersion="550.144.03" product="GH100"/>
//	  <Payload><Resource type="Measurement" index="7" active="True" alternatives="1" ns2:Hash0="…"/></Payload>
//	</SoftwareIdentity>
type tag struct {
	XMLName xml.Name `xml:"http://standards.iso.org/iso/19770/-2/2015/schema.xsd SoftwareIdentity"`
	Meta    []struct {
		Version string `xml:"colloquialVersion,attr"`
		Product string `xml:"product,attr"`
	}
	Resources []resource `xml:"Payload>Resource"`
}

type resource struct {
	Type         string     `xml:"type,attr"`
	Index        string     `xml:"index,attr"`
	Active       string     `xml:"active,attr"`
	Alternatives int        `xml:"alternatives,attr"`
	Others       []xml.Attr `xml:",any,attr"`
}

// parse reads the very bytes that were hashed.
func parse(signed []byte, id string) (r *RIM, err error) {
	var t tag
	if err := xml.Unmarshal(signed, &t); err != nil {
		return nil, unknownForm("%v", err)
	}
	if len(t.Meta) != 1 {
		return nil, unknownForm("it has %d Meta elements", len(t.Meta))
	}
	digest := sha512.Sum384(signed)
	r = &RIM{Digest: hex.EncodeToString(digest[:]), Hashes: map[int][]string{}}
	if r.ID, err = identify(t.Meta[0].Product, t.Meta[0].Version, id); err != nil {
		return nil, err
	}
	seen := map[int]bool{}
	for _, res := range t.Resources {
		index, err := strconv.Atoi(res.Index)
		if err != nil || index < 0 || index > maxIndex || seen[index] || res.Type != "Measurement" || res.Active != "True" && res.Active != "False" {
			return nil, unknownForm("the resource with the index %.20q is repeated, or is no measurement", res.Index)
		}
		if seen[index] = true; res.Active == "True" {
			if r.Hashes[index] = res.hashes(); r.Hashes[index] == nil {
				return nil, unknownForm("index %d does not have a SHA-384 for each alternative", index)
			}
		}
	}
	if len(r.Hashes) == 0 {
		return nil, unknownForm("it has no active measurement, so it would match any report")
	}
	return r, nil
}

// hashes returns the distinct alternatives, or nil if one is amiss. Zeros are a value like any other.
func (res resource) hashes() (hashes []string) {
	for n := range res.Alternatives {
		name := xml.Name{Space: hashNamespace, Local: "Hash" + strconv.Itoa(n)}
		i := slices.IndexFunc(res.Others, func(a xml.Attr) bool { return a.Name == name })
		if i < 0 {
			return nil
		}
		hash, err := hex.DecodeString(res.Others[i].Value)
		if err != nil || len(hash) != sha512.Size384 {
			return nil
		}
		if text := hex.EncodeToString(hash); !slices.Contains(hashes, text) {
			hashes = append(hashes, text)
		}
	}
	return hashes
}

func unknownForm(format string, args ...any) error {
	return fmt.Errorf("is signed, but is not a RIM as rvctl knows them: %s; it may need a newer rvctl", fmt.Sprintf(format, args...))
}
