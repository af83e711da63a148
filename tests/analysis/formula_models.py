"""Textbook and paper-like models, each with its R0 as derived by hand."""

import re
from typing import NamedTuple

import numpy as np

import epiocp as ep

MU = 1 / (70 * 365)
FUNCTIONS = {"exp": np.exp, "maximum": np.maximum, "MU": MU}


class Case(NamedTuple):
    """`flows` reads "S > I: rate; I >: rate". `where` names parts of the rates and of `r0`, as "N = S + I; ..."."""

    infected: str
    flows: str
    r0: str | None = None
    where: str = ""
    dying: str = ""  # the compartments that die at the rate mu
    start: dict = {}  # noqa: RUF012
    values: dict = {}  # noqa: RUF012

    def written_out(self, text):
        for part in reversed(self.where.split(";") if self.where else []):
            name, meaning = part.split("=")
            text = re.sub(rf"\b{name.strip()}\b", f"({meaning.strip()})", text)
        return text

    def build(self):
        """The model and its values. Those that `values` does not give are random, and below 0.5."""
        model = ep.Model()
        functions = FUNCTIONS | {"delayed": model.delayed}
        flows = [re.split("[>:]", flow) for flow in self.written_out(self.flows).split(";")]
        flows += [(name, "", f"mu*{name}") for name in self.dying.split()]
        states = dict.fromkeys(name.strip() for flow in flows for name in flow[:2] if name.strip())
        names = dict.fromkeys(name for flow in flows for name in re.findall(r"\b[A-Za-z]\w*", flow[2]))
        random = np.random.default_rng(0)
        values = {name: random.uniform(0.1, 0.45) for name in names if name not in states | functions} | self.values

        initial = {name: float(name.startswith("S")) for name in states} | self.start
        scope = dict(zip(initial, model.compartments(**initial), strict=True))
        scope |= dict(zip(values, model.parameters(**values), strict=True))
        for source, target, rate in flows:
            model.flow(scope.get(source.strip()), scope.get(target.strip()), eval(rate.strip(), functions | scope))
        model.infected(*self.infected.split())
        return model, values


def each(text, count, joint=";"):
    """`text` for each group #, whose neighbour in a ring is @."""
    return joint.join(text.replace("#", str(k)).replace("@", str((k + 1) % count)) for k in range(count))


def groups(count, force, r0=None, recovery="gamma", **more):
    """SIS in groups of size 1, where `force(i, j)` is the rate at which group j infects group i."""
    forces = [" + ".join(f"({force(i, j)})*I{j}" for j in range(count)) for i in range(count)]
    infections = ";".join(f"S{i} > I{i}: S{i}*({forces[i]})" for i in range(count))
    return Case(each("I#", count, " "), f"{infections}; {each(f'I# > S#: {recovery}*I#', count)}", r0, **more)


CONTACTS = np.random.default_rng(1).uniform(0.2, 3, (5, 5))
RADIUS = np.abs(np.linalg.eigvals(CONTACTS)).max()
ACTIVITY = np.random.default_rng(2).uniform(0.2, 3, 4)
VECTORS = "> Sv: Lambda_v; Sv >: mu_v*Sv; Iv >: mu_v*Iv"

CASES = {
    "SEIR": Case(
        "E I",
        "> S: Lambda; S > E: beta*S*I/(S+E+I+R); E > I: sigma*E; I > R: gamma*I",
        "beta*sigma/((mu + sigma)*(gamma + mu))",
        dying="S E I R",
    ),
    "stages": Case(
        "E1 E2 I1 I2 I3",
        "S > E1: beta*S*(I1+I2+I3); E1 > E2: 2*sigma*E1; E2 > I1: 2*sigma*E2;"
        "I1 > I2: 3*gamma*I1; I2 > I3: 3*gamma*I2; I3 > R: 3*gamma*I3",
        "beta/gamma",
    ),
    "stages with deaths": Case(
        "E1 E2 E3 I",
        "> S: mu; S > E1: beta*S*I; E1 > E2: 3*sigma*E1; E2 > E3: 3*sigma*E2; E3 > I: 3*sigma*E3; I >: gamma*I",
        "27*beta*sigma**3/((gamma + mu)*(mu + 3*sigma)**3)",
        dying="S E1 E2 E3 I",
    ),
    "SEIAR": Case(
        "E I A",
        "> S: mu; S > E: beta*S*(I + kappa*A); E > I: p*sigma*E; E > A: (1-p)*sigma*E; I >: gamma*I; A >: rho*A",
        "beta*p*sigma/((gamma + mu)*(mu + sigma)) + beta*kappa*sigma*(1 - p)/((mu + rho)*(mu + sigma))",
        dying="S E I A",
    ),
    "SEIAHR with a reservoir": Case(
        "E I A H W",
        "> S: Lambda; S > E: (1-u)*S*(beta*(I + kappa*A + c*H) + beta_w*W); E > I: p*sigma*E; E > A: (1-p)*sigma*E;"
        "I > H: eta*I; I > R: gamma*I; A > R: rho*A; H > R: r*H; > W: xi*I + xi_a*A; W >: delta*W",
        "(1-u)*Lambda/mu*(beta*(TI + kappa*TA + c*eta*TI/(r+mu)) + beta_w*(xi*TI + xi_a*TA)/delta)",
        "TI = p*sigma/(sigma+mu)/(eta+gamma+mu); TA = (1-p)*sigma/(sigma+mu)/(rho+mu)",
        dying="S E I A H R",
    ),
    "leaky vaccine that wanes": Case(
        "E I A",
        "> S: Lambda; S > E: force*S; V > E: (1-eps)*force*V; S > V: v*S; V > S: omega*V; E > I: p*sigma*E;"
        "E > A: (1-p)*sigma*E; I > R: gamma*I; A > R: rho*A",
        "beta*sigma*(1 - u)*(p/(gamma + mu) + kappa*(1 - p)/(mu + rho))*(mu + omega + v*(1 - eps))"
        "/((mu + sigma)*(mu + omega + v))",
        "force = (1-u)*beta*(I + kappa*A)/(S+V+E+I+A+R)",
        dying="S V E I A R",
    ),
    "vaccination at birth": Case(
        "I",
        "> S: (1-p)*Lambda; > V: p*Lambda; V > S: omega*V; S > I: beta*S*I; I >: gamma*I",
        "Lambda*beta*(mu*(1 - p) + omega)/(mu*(gamma + mu)*(mu + omega))",
        dying="S V I",
    ),
    "crowding": Case(
        "I",
        "> S: Lambda; S >: mu*S + d*S*S; S > I: beta*S*I; I >: gamma*I",
        "beta*(sqrt(4*Lambda*d + mu**2) - mu)/(2*d*gamma)",
    ),
    "masks": Case("I", "S > I: (1 - eps*u)*beta*S*I; I > R: gamma*I", "beta*(1 - eps*u)/gamma"),
    "cholera": Case(
        "I B",
        "> S: Lambda; S > I: S*(beta*I + beta_w*B/(K + B)); I >: gamma*I; > B: xi*I; B >: delta*B",
        "Lambda*beta/(mu*(gamma + mu)) + Lambda*beta_w*xi/(K*delta*mu*(gamma + mu))",
        dying="S I",
    ),
    "relapse": Case(
        "I R",
        "> S: mu; S > I: beta*S*I; I > R: gamma*I; R > I: rho*R",
        "beta*(mu + rho)/(mu*(gamma + mu + rho))",
        dying="S I R",
    ),
    "TB, fast and slow": Case(
        "L I",
        "> S: mu; S > I: p*beta*S*I; S > L: (1-p)*beta*S*I; L > I: k*L; I >: d*I",
        "beta*p/(d + mu) + beta*k*(1 - p)/((d + mu)*(k + mu))",
        dying="S L I",
    ),
    "TB with treatment and relapse": Case(
        "L I T",
        "> S: mu; S > I: p*beta*S*I; S > L: (1-p)*beta*S*I; L > I: k*L; I > T: r*I; I >: d*I;"
        "T > L: q*delta*T; T > I: rho*T; T >: (1-q)*delta*T",
        "beta*(k + p*mu)*kT/((k+mu)*((r+d+mu)*kT - r*rho) - k*r*q*delta)",
        "kT = delta+rho+mu",
        dying="S L I T",
    ),
    "vertical transmission": Case(
        "I",
        "> S: Lambda - p*b*I; > I: p*b*I; S > I: beta*S*I/(S+I); I >: gamma*I",
        "(b*p + beta)/(gamma + mu)",
        dying="S I",
    ),
    "quarantine and isolation": Case(
        "E Q I J",
        "> S: mu; S > E: beta*S*(I + eE*E + eQ*Q + eJ*J); E > Q: g1*E; E > I: k1*E; Q > J: k2*Q; I > J: g2*I;"
        "I >: s1*I; J >: s2*J",
        "beta/(g1+k1+mu)*(eE + eQ*TQ + TI + eJ*(k2*TQ + g2*TI)/(s2+mu))",
        "TQ = g1/(k2+mu); TI = k1/(g2+s1+mu)",
        dying="S E Q I J",
    ),
    "Ebola with funerals": Case(
        "E I H D",
        "S > E: S*(bI*I + bH*H + bD*D); E > I: alpha*E; I > H: h*I; I > D: p*gamma*I; I > R: (1-p)*gamma*I;"
        "H > D: q*rho*H; H > R: (1-q)*rho*H; D >: b*D",
        "bI/(gamma + h) + bH*h/(rho*(gamma + h)) + bD*(gamma*p + h*q)/(b*(gamma + h))",
    ),
    "HIV by stages": Case(
        "I1 I2 I3",
        "> S: mu; S > I1: S*(b1*I1 + b2*I2 + b3*I3); I1 > I2: k1*I1; I2 > I3: k2*I2; I3 >: d*I3",
        "b1/(k1 + mu) + b2*k1/((k1 + mu)*(k2 + mu)) + b3*k1*k2/((d + mu)*(k1 + mu)*(k2 + mu))",
        dying="S I1 I2 I3",
    ),
    "a long loop": Case(
        each("I#", 7, " "),
        "> S: mu; S > I0: beta*S*I0;" + each("I# > I@: k#*I#", 7),
        f"beta/(k0+mu)/(1 - {each('k#/(k#+mu)', 7, '*')})",
        dying="S " + each("I#", 7, " "),
    ),
    "logistic hosts": Case(
        "I",
        "> S: b*S*(1 - S/K); S > I: beta*S*I; I >: alpha*I",
        "K*beta*(b - mu)/(b*(alpha + mu))",
        dying="S I",
        values={"b": 2.0},
    ),
    "a delay": Case(
        "E I",
        "> S: Lambda; S > E: beta*S*I; E > I: exp(-mu*tau)*delayed(beta*S*I, tau, 0); I >: gamma*I",
        "Lambda*beta*exp(-mu*tau)/(mu*(gamma + mu))",
        dying="S E I",
    ),
    "Ross-Macdonald with latency": Case(
        "I Ev Iv",
        f"S > I: a*b*S*Iv; I > S: r*I; Sv > Ev: a*c*Sv*I; Ev > Iv: nu*Ev; Ev >: mu_v*Ev; {VECTORS}",
        "sqrt(Lambda_v*a**2*b*c*nu/(mu_v**2*r*(mu_v + nu)))",
    ),
    "vectors and two kinds of case": Case(
        "I A Iv",
        f"S > I: p*b*S*Iv; S > A: (1-p)*b*S*Iv; I > S: g*I; A > S: r*A; Sv > Iv: c*Sv*(I + A); {VECTORS}",
        "sqrt(Lambda_v*b*c*(p/g + (1 - p)/r)/mu_v**2)",
    ),
    "Zika": Case(
        "E I Iv",
        f"> S: mu; S > E: S*(b*Iv + beta*I); E > I: sigma*E; I >: gamma*I; Sv > Iv: c*Sv*I; {VECTORS}",
        "Rd/2 + sqrt(Rd**2/4 + Lambda_v*b*c*sigma/(mu_v**2*(gamma + mu)*(mu + sigma)))",
        "Rd = beta*sigma/((gamma + mu)*(mu + sigma))",
        dying="S E I",
    ),
    "Zika with two kinds of case": Case(
        "I A Iv",
        "S > I: p*force*S; S > A: (1-p)*force*S; I > S: g*I; A > S: r*A; Sv > Iv: c*Sv*(I + eta*A);" + VECTORS,
        "Rd/2 + sqrt(Rd**2/4 + Lambda_v*b*c*(p/g + eta*(1-p)/r)/mu_v**2)",
        "force = b*Iv + beta*(I + kappa*A); Rd = beta*(p/g + kappa*(1-p)/r)",
    ),
    "two hosts and one vector": Case(
        "I0 I1 Iv",
        each("S# > I#: b#*S#*Iv; I# > S#: g#*I#", 2) + f"; Sv > Iv: Sv*(c0*I0 + c1*I1); {VECTORS}",
        "sqrt(Lambda_v*(b0*c0/g0 + b1*c1/g1)/mu_v**2)",
    ),
    "two hosts and two vectors": Case(
        "I0 I1 J0 J1",
        each("S# > I#: S#*(a#*J# + b#*J@); I# > S#: g*I#; Sv# > J#: c#*Sv#*I#; J# > Sv#: m*J#", 2),
        "sqrt(((a0*c0 + a1*c1)/2 + sqrt((a0*c0 - a1*c1)**2/4 + b0*b1*c0*c1))/(g*m))",
    ),
    "West Nile": Case(
        "I Iv",
        "> S: Lambda; S > I: a*b*S*Iv/(S+I); I >: d*I; Sv > Iv: a*c*Sv*I/(S+I); > Iv: q*mu_v*Iv;" + VECTORS,
        "q/2 + sqrt(q**2/4 + Lambda_v*a**2*b*c*mu/(Lambda*mu_v**2*(d + mu)))",
        dying="S I",
    ),
    "two sexes": Case(
        "If Im",
        "Sf > If: (1-u)*bf*Sf*Im; Sm > Im: (1-u)*bm*Sm*If; If > Sf: gf*If; Im > Sm: gm*Im",
        "sqrt(bf*bm*(1 - u)**2/(gf*gm))",
    ),
    "schistosomiasis": Case(
        "I M Iv C",
        f"S > I: b*S*C; I > S: g*I; > M: k*I; M >: dM*M; Sv > Iv: c*Sv*M; > C: s*Iv; C >: dC*C; {VECTORS}",
        "sqrt(Lambda_v*b*c*k*s/(dC*dM*g*mu_v**2))",
    ),
    "three hosts in turn": Case(
        "I0 I1 I2", each("S# > I#: b#*S#*I@; I# > S#: g#*I#", 3), "(b0*b1*b2/(g0*g1*g2))**(1/3)"
    ),
    "two strains": Case(
        "I0 I1",
        "> S: mu;" + each("S > I#: b#*S*I#; I# >: g#*I#", 2),
        "Max(b0/(g0 + mu), b1/(g1 + mu))",
        dying="S I0 I1",
    ),
    "resistance from treatment": Case(
        "I J",
        "S > I: beta*S*I; S > J: (1-q)*beta*S*J; I > J: p*tau*I; I > R: (1-p)*tau*I + gamma*I; J > R: gamma*J",
        "Max(beta/(gamma + tau), beta*(1 - q)/gamma)",
    ),
    "co-infection": Case(
        "I0 I1 C",
        "> S: mu;" + each("S > I#: b#*S*(I# + C); I@ > C: b#*I@*(I# + C); I# > S: g#*I#; C > I@: g#*C", 2),
        "Max(b0/(g0 + mu), b1/(g1 + mu))",
        dying="S I0 I1 C",
    ),
    "two groups": groups(2, lambda i, j: f"b{i}{j}", "((b00 + b11)/2 + sqrt(b01*b10 + (b00 - b11)**2/4))/gamma"),
    "two equal patches": groups(2, lambda i, j: "beta" if i == j else "k", "(beta + k)/gamma"),
    "three equal patches": groups(3, lambda i, j: "beta" if i == j else "k", "(beta + 2*k)/gamma"),
    "three patches in a row": groups(3, lambda i, j: ["beta", "k", 0][abs(i - j)], "(beta + sqrt(2)*k)/gamma"),
    "a hub and its towns": groups(
        5,
        lambda i, j: ("b1" if i else "b0") if i == j else ("k" if i * j == 0 else 0),
        "((b0 + b1)/2 + sqrt(4*k**2 + (b0 - b1)**2/4))/gamma",
    ),
    "a one-way ring": groups(3, lambda i, j: ["beta", f"k{i}", 0][(j - i) % 3], "(beta + (k0*k1*k2)**(1/3))/gamma"),
    "patches of different sizes": groups(3, lambda i, j: "beta" if i == j else f"k*n{i}/n{j}", "(beta + 2*k)/gamma"),
    "two patches with travel": Case(
        "I0 I1",
        each("> S#: mu; S# >: mu*S#; S# > I#: b#*S#*I#; I# >: gamma*I#; I# > I@: m*I#", 2),
        "((b0+b1)*(gamma+m)/2 + sqrt((b0-b1)**2*(gamma+m)**2/4 + b0*b1*m**2))/(gamma*(gamma + 2*m))",
    ),
    "eight equal patches with travel": Case(
        each("I#", 8, " "),
        each("> S#: mu; S# >: mu*S#; S# > I#: beta*S#*I#; I# >: gamma*I#; I# > I@: m*I#", 8),
        "beta/gamma",
    ),
    "separable mixing": groups(4, lambda i, j: f"a{i}*c{j}", each("a#*c#/g#", 4, " + "), recovery="g#"),
    "proportionate mixing": groups(
        3,
        lambda i, j: f"beta*c{i}*c{j}/(c0 + c1 + c2)",
        "beta*(c0**2 + c1**2 + c2**2)/(gamma*(c0 + c1 + c2))",
    ),
    "preferred mixing": groups(4, lambda i, j: f"beta*({int(i == j)}*eps + (1-eps)*n{j}/(n0+n1+n2+n3))", "beta/gamma"),
    "households and separable mixing": groups(
        6, lambda i, j: f"{int(i == j)}*h + a{i}*c{j}", f"({each('a#*c#', 6, ' + ')} + h)/gamma"
    ),
    "a discriminant that is a square": groups(
        2, lambda i, j: [["h + a*c", "a*d"], ["b*c", "h + b*d"]][i][j], "(a*c + b*d + h)/gamma"
    ),
    "two regions of two kinds": groups(
        4, lambda i, j: f"{'beta' if i // 2 == j // 2 else 'k'}*b{i % 2}{j % 2}*n{i}/n{j}"
    ),
    "three groups with a quadratic factor": groups(
        3,
        lambda i, j: [["a", "p*k", "q*k"], ["c", "b", 0], ["d", 0, "b"]][i][j],
        "((a + b)/2 + sqrt((a - b)**2/4 + k*(c*p + d*q)))/gamma",
    ),
    "two separable settings": groups(3, lambda i, j: f"a{i}*a{j} + c{i}*c{j}"),
    "contacts as numbers": groups(5, lambda i, j: f"beta*{CONTACTS[i, j]}", f"{RADIUS}*beta/gamma"),
    "contacts as numbers, and households": groups(
        5, lambda i, j: f"{int(i == j)}*h + beta*{CONTACTS[i, j]}", f"({RADIUS}*beta + h)/gamma"
    ),
    "activities as numbers": groups(
        4,
        lambda i, j: f"beta*{ACTIVITY[i] * ACTIVITY[j]}",
        " + ".join(f"{level**2}*beta/g{k}" for k, level in enumerate(ACTIVITY)),
        recovery="g#",
    ),
    "deaths as a number": Case(
        "E I",
        "> S: 1000*MU; S > E: beta*S*I/1000; E > I: sigma*E; I >: gamma*I; S >: MU*S; E >: MU*E; I >: MU*I",
        f"beta*sigma/((gamma + {MU})*(sigma + {MU}))",
    ),
    "a vaccine and numbers": Case(
        "I",
        "> S: 1000*MU; S > V: v*S; V > S: 0.01*V; S > I: beta*S*I/1000; V > I: (1 - 0.7)*beta*V*I/1000;"
        "I >: gamma*I; S >: MU*S; V >: MU*V; I >: MU*I",
        f"beta*(0.3*v + 0.01 + {MU})/((gamma + {MU})*(v + 0.01 + {MU}))",
    ),
    "shares as numbers": Case(
        "E I A",
        "S > E: (1 - 0.8*u)*beta*S*(I + 0.5*A); E > I: 0.3*sigma*E; E > A: 0.7*sigma*E; I > R: gamma*I;"
        "I >: 0.02*I; A > R: rho*A",
        "0.3*beta*(1 - 0.8*u)/(gamma + 0.02) + 0.35*beta*(1 - 0.8*u)/rho",
    ),
    "vectors and numbers": Case(
        "I Iv",
        "S > I: b*S*Iv/1000; I > S: I/14; Sv > Iv: c*Sv*I/1000; Iv > Sv: m*Iv",
        "sqrt(42*b*c/m)",
        start={"S": 1000, "Sv": 3000},
    ),
}
